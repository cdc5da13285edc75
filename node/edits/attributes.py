"""Gives a merge the .gitattributes that a working copy of the target branch would have.

They can ask for `merge=union`, or that a file be treated as binary. Git 2.39 reads them only from files.
"""

import os
from collections.abc import Mapping
from pathlib import Path

from millpond.cluster.config.settings import in_units
from millpond.cluster.runtime.threads import blocking
from millpond.node.edits.catfile import CatFile
from millpond.node.edits.merge_repository import ADVICE, MergeRepository
from millpond.node.edits.trees import Folder

_NAME = b".gitattributes"
_MAX_DEPTH = 100
_MAX_PATH = 2048
_MAX_NAME = 255
_MAX_BYTES = 64 * 1024 * 1024
_TOO_MANY = f"this merge has over {in_units(_MAX_BYTES)} of .gitattributes; {ADVICE}"


def file_in(path: bytes, folder: Folder) -> bytes | None:
    """The id of the folder's .gitattributes. A symlink does not count, since git does not follow it."""
    entry = folder.get(_NAME)
    return entry.oid if entry and entry.kind in ("file", "executable") and _can_be_made(path) else None


async def check_out(repository: MergeRepository, files: Mapping[bytes, bytes], work_tree: Path) -> None:
    """`files` has the blob of each, by its folder."""
    async with CatFile.open(repository.git, repository.path, _MAX_BYTES, _TOO_MANY) as reader:
        contents = await reader.read(list(files.values()))

    def write() -> None:
        # Nobody sees the markers, and a repository could ask for gigabytes of them.
        (repository.path / "info").mkdir(exist_ok=True)
        (repository.path / "info/attributes").write_text("* !conflict-marker-size\n")
        for folder, content in zip(files, contents, strict=True):
            place = work_tree / os.fsdecode(folder)
            place.mkdir(parents=True, exist_ok=True)
            (place / _NAME.decode()).write_bytes(content)

    await blocking(write)


def _can_be_made(path: bytes) -> bool:
    folders = path.split(b"/") if path else []
    return (
        len(path) <= _MAX_PATH
        and len(folders) <= _MAX_DEPTH
        and all(len(each) <= _MAX_NAME and each not in (b"", b".", b"..", b".git") for each in folders)
    )
