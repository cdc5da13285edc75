"""Makes the secrets of the Compose cluster that do not exist yet."""

import os
import secrets
from pathlib import Path

ROOT = Path("/secrets")


def ensure(file: Path, value: str, mode: int) -> str:
    if not file.exists():
        draft = file.with_suffix(".draft")
        with draft.open("w") as stream:
            stream.write(f"{value}\n")
            stream.flush()
            os.fchmod(stream.fileno(), mode)
            os.fsync(stream.fileno())
        draft.rename(file)
        folder = os.open(file.parent, os.O_RDONLY)
        os.fsync(folder)
        os.close(folder)
        print(f"made {file}")
    return file.read_text().strip()


os.umask(0o077)
ensure(ROOT / "cluster/secret", secrets.token_hex(32), 0o600)
ensure(ROOT / "admin/token", f"mp_{secrets.token_hex(24)}", 0o600)
# PostgreSQL reads through the group, but clients refuse a pgpass that a group can read. Hence two files.
password = ensure(ROOT / "database/password", secrets.token_hex(32), 0o640)
ensure(ROOT / "database/pgpass", f"*:*:millpond:millpond:{password}", 0o600)
