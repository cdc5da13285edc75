"""Writes exact bytes to standard output or to a file."""

import os
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path


def save(chunks: Iterable[bytes], file: Path | None) -> None:
    """If the download fails, a regular file stays as it was."""
    if file is None or str(file) == "-":
        sys.stdout.buffer.writelines(chunks)
    elif file.is_symlink() or (file.exists() and not file.is_file()):
        # A rename would replace the link, the pipe or the device itself. Opening it empties a link's target.
        rest = iter(chunks)
        first = next(rest, b"")
        with file.open("wb") as output:
            output.write(first)
            output.writelines(rest)
    else:
        _replace(file, chunks)


def _replace(file: Path, chunks: Iterable[bytes]) -> None:
    partial = file.with_name(f".millpond-{os.urandom(8).hex()}")
    try:
        output = partial.open("xb")
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(file)) from None
    try:
        with output:
            if file.exists():
                shutil.copymode(file, partial)
            output.writelines(chunks)
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)
