"""A source's object directory, as git is allowed to see it: through links to its packs and loose objects.

So git follows none of its alternates, trusts none of its bitmaps and graphs, and writes nothing beside them.
"""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.state.records import ObjectFormat
from millpond.node.git.command import GitFailed
from millpond.tools.importing.git import Scratch
from millpond.tools.importing.pack_sets import INDEX_HEADER, LocalPack, width_of

_VERSION_2 = b"\xfftOc\0\0\0\2"


class Broken(InvalidRequest):
    """A source cannot be imported as it is."""

    code = "source_broken"


@dataclass(frozen=True)
class ObjectDirectory:
    """`folder` is a scratch object directory of links. `loose` has the ids of its loose objects."""

    folder: Path
    packs: list[LocalPack]
    loose: list[bytes]

    @classmethod
    def read(cls, scratch: Scratch, source: Path, object_format: ObjectFormat) -> "ObjectDirectory":
        """List loose objects first. An object that is packed meanwhile is then seen twice, not missed."""
        folder, loose = scratch.folder(), []
        rest_of_id = re.compile(f"[0-9a-f]{{{2 * width_of(object_format) - 2}}}")
        for name in _names_in(source):
            if re.fullmatch("[0-9a-f]{2}", name):
                (folder / name).symlink_to(source / name)
                loose += [
                    (name + rest).encode() for rest in _names_in(source / name) if rest_of_id.fullmatch(rest)
                ]
        names = set(_names_in(source / "pack"))
        stems = sorted(name[:-4] for name in names if name.endswith(".idx") and f"{name[:-4]}.pack" in names)
        packs = [_pack(scratch, source / "pack" / f"{stem}.pack", object_format) for stem in stems]
        return cls(folder, _link(packs, folder), loose)

    @classmethod
    def of(cls, scratch: Scratch, packs: Iterable[LocalPack]) -> "ObjectDirectory":
        folder = scratch.folder()
        return cls(folder, _link(packs, folder), [])


def _names_in(folder: Path) -> list[str]:
    try:
        with os.scandir(folder) as entries:
            return [entry.name for entry in entries]
    except FileNotFoundError:
        return []


def _link(packs: Iterable[LocalPack], folder: Path) -> list[LocalPack]:
    (folder / "pack").mkdir()
    linked = []
    for name, pack in {pack.name: pack for pack in packs}.items():
        data, index = folder / f"pack/pack-{name}.pack", folder / f"pack/pack-{name}.idx"
        data.symlink_to(pack.data)
        index.symlink_to(pack.index)
        linked.append(LocalPack(name, data, index, pack.object_format))
    return linked


def _pack(scratch: Scratch, data: Path, object_format: ObjectFormat) -> LocalPack:
    """Name the pack by its checksum, as old versions of git did not. Rebuild an old or damaged index."""
    width, index = width_of(object_format), data.with_suffix(".idx")
    (start, checksum), (header, checksums) = _ends(data, 12, width), _ends(index, INDEX_HEADER, 2 * width)
    if not start.startswith(b"PACK") or len(checksum) < width:
        raise Broken(f"{data} is not a pack")
    count = int.from_bytes(start[8:])
    is_whole = index.stat().st_size >= INDEX_HEADER + count * (width + 8) + 2 * width
    if not (header.startswith(_VERSION_2) and is_whole and checksums.startswith(checksum)):
        view = scratch.view(object_format)
        (view.path / "old.pack").symlink_to(data)
        try:
            view.run("index-pack", "old.pack")
        except GitFailed as failure:
            raise Broken(f"{data} cannot be indexed: {failure.cause}") from None
        index = view.path / "old.idx"
    return LocalPack(checksum.hex(), data, index, object_format)


def _ends(path: Path, first: int, last: int) -> tuple[bytes, bytes]:
    if not path.is_file():
        raise Broken(f"{path} is not a file")
    with path.open("rb") as stream:
        start = stream.read(first)
        stream.seek(max(0, stream.seek(0, os.SEEK_END) - last))
        return start, stream.read()
