"""The key of encrypted backups, as a user gives it."""

from pathlib import Path

from millpond.cluster.config.settings import decode_text
from millpond.cluster.errors import InvalidRequest, MillpondError

_SHORTEST, _LONGEST = 16, 4096
_ADVICE = "make one with `openssl rand -base64 32`"


class WrongKey(MillpondError):
    """The backups are encrypted, and the key is missing or is another one. Nothing is damaged."""

    code, exit_code = "wrong_backup_key", 3


def read_key(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            return decode_text(stream.read(8 * _LONGEST))
    except OSError as error:
        raise InvalidRequest(f"cannot read the key file {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InvalidRequest(f"the key file {path} is not text; {_ADVICE}") from None


def parse_key(text: str) -> bytes:
    """What an editor or a shell adds around the key is not part of it."""
    key = text.removeprefix("\ufeff").strip()
    if not (_SHORTEST <= len(key) <= _LONGEST and key.isprintable()):
        raise InvalidRequest(f"a backup key is one line of {_SHORTEST} to {_LONGEST} characters; {_ADVICE}")
    return key.encode()
