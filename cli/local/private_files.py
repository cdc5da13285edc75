"""Files that only their owner can read, and that a crash never leaves half written."""

import os
import secrets
import tempfile
from pathlib import Path

from millpond.cluster.config.settings import read_secret
from millpond.node.storage import disk


def write_private(path: Path, data: bytes, like: os.stat_result | None = None) -> None:
    """`like` is a file whose owner, group and permissions it gets, except any for other users."""
    try:
        descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        with os.fdopen(descriptor, "wb") as file:
            if like:
                os.fchown(descriptor, like.st_uid, like.st_gid)
                os.fchmod(descriptor, like.st_mode & 0o660)
            file.write(data)
            file.flush()
            os.fsync(descriptor)
        rename_durably(Path(temporary), path)
    finally:
        Path(temporary).unlink(missing_ok=True)


def rewrite_private(path: Path, data: bytes) -> None:
    """Keep the file's owner and group, through which a daemon may be reading it."""
    write_private(path.resolve(), data, like=path.stat() if path.exists() else None)


def rename_durably(source: Path, target: Path) -> None:
    source.replace(target)
    disk.sync(target.parent)


def ensure_secret(path: Path, what: str) -> str:
    if not path.exists():
        write_private(path, f"{new_secret()}\n".encode())
    return read_secret(path, what)


def new_secret() -> str:
    """In the form of a token, which needs no quoting, and which logs and the audit record leave out."""
    return f"mp_{secrets.token_hex(24)}"
