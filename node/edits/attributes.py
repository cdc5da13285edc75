"""Gives a merge the .gitattributes that a working copy of the target branch would have.

They can ask for `merge=union`, or that a file be treated as binary. Git 2.39 reads them only from files.
"""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from millpond.cluster.threads import blocking
from millpond.node.edits.divergence import differences
from millpond.node.edits.objects import batch_contents
from millpond.node.edits.trees import folders_above
from millpond.node.edits.workshop import Workshop

_NAME = b".gitattributes"
_MAX_DEPTH, _MAX_PATH, _MAX_NAME = 100, 2048, 255


async def files_in(shop: Workshop, commit: bytes) -> dict[bytes, bytes]:
    """The blob of each, by its folder. Git does not follow one that is a symlink."""
    found = await differences(shop, shop.empty_tree, commit, ":(glob)**/.gitattributes")
    return await blocking(
        lambda: {
            path.rpartition(b"/")[0]: each.new
            for path, each in found.items()
            if each.new and each.new_mode.startswith(b"100") and _can_be_written(path)
        }
    )


def governing(files: Mapping[bytes, bytes], paths: Iterable[bytes]) -> dict[bytes, bytes]:
    return {folder: files[folder] for path in paths for folder in folders_above(path) if folder in files}


async def check_out(shop: Workshop, files: Mapping[bytes, bytes], work_tree: Path) -> None:
    said = await shop.run("cat-file", "--batch", stdin=b"\n".join(files.values()) + b"\n")

    def write() -> None:
        # Nobody sees the markers, and a repository could ask for gigabytes of them.
        (shop.path / "info").mkdir()
        (shop.path / "info/attributes").write_text("* !conflict-marker-size\n")
        for folder, content in zip(files, batch_contents(files.values(), said), strict=True):
            place = work_tree / os.fsdecode(folder)
            place.mkdir(parents=True, exist_ok=True)
            (place / _NAME.decode()).write_bytes(content or b"")

    await blocking(write)


def _can_be_written(path: bytes) -> bool:
    *folders, name = path.split(b"/")
    return (
        name == _NAME
        and len(path) <= _MAX_PATH
        and len(folders) <= _MAX_DEPTH
        and all(len(each) <= _MAX_NAME and each not in (b"", b".", b"..", b".git") for each in folders)
    )
