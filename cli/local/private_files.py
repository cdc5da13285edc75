"""Files that only their owner can read, and that a crash never leaves half written."""

import os
import secrets
import tempfile
from pathlib import Path

from millpond.cluster.config import read_secret


def write_private(path: Path, data: bytes) -> None:
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(descriptor)
        rename_durably(Path(draft), path)
    finally:
        Path(draft).unlink(missing_ok=True)


def rename_durably(source: Path, target: Path) -> None:
    source.replace(target)
    folder = os.open(target.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def ensure_secret(path: Path, what: str) -> str:
    if not path.exists():
        # Hexadecimal needs no quoting in a URL or a shell, and never looks like an option.
        write_private(path, f"{secrets.token_hex(32)}\n".encode())
    return read_secret(path, what)
