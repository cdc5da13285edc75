"""The blobs that a partial repository's origin has promised: their lists, and empty stand-ins for them."""

import hashlib
import mmap
import re
import zlib
from bisect import bisect_left
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from pathlib import Path

from msgspec.structs import replace

from millpond.cluster.state.records import ObjectFormat, Pack
from millpond.node.git.command import Git
from millpond.node.git.ids import Ids
from millpond.node.git.packs import NewPack
from millpond.node.storage import disk


class PromisedBlobs:
    """The sorted lists of ids in the .promisor files of some packs. Every method blocks."""

    def __init__(self, lists: Iterable[Path]) -> None:
        self._lists = list(lists)

    @classmethod
    def of(cls, view: Path, packs: Iterable[Pack]) -> "PromisedBlobs":
        return cls(file_of(view, pack, "promisor") for pack in packs if pack.promisor)

    def __iter__(self) -> Iterator[bytes]:
        for path in self._lists:
            with path.open("rb") as stream:
                yield from map(bytes.strip, stream)

    def cover(self, oids: Iterable[bytes]) -> Ids:
        """Those of the ids that are promised."""
        return self._select(oids, promised=True)

    def leave_out(self, oids: Iterable[bytes]) -> Ids:
        """Those of the ids that are not promised."""
        return self._select(oids, promised=False)

    def _select(self, oids: Iterable[bytes], *, promised: bool) -> Ids:
        lists = []
        for path in self._lists:
            with path.open("rb") as stream:
                if path.stat().st_size:
                    lists.append(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ))
        try:
            return Ids(oid for oid in oids if any(_has(each, oid) for each in lists) == promised)
        finally:
            for each in lists:
                each.close()


def _has(listing: mmap.mmap, oid: bytes) -> bool:
    width, starts = len(oid), range(0, len(listing), len(oid) + 1)
    at = bisect_left(starts, oid, key=lambda start: listing[start : start + width]) * (width + 1)
    return listing[at : at + width + 1] == oid + b"\n"


def file_of(view: Path, pack: Pack, suffix: str) -> Path:
    """The path of one of a pack's files in a view: in the repository, or else in its pool."""
    own = view / f"objects/pack/pack-{pack.name}.{suffix}"
    return own if own.exists() else view / "pool/pack" / own.name


def is_well_formed(listing: Path, object_format: ObjectFormat) -> bool:
    form = re.compile(rb"[0-9a-f]{%d}\n" % (2 * hashlib.new(object_format).digest_size))
    last = b""
    with listing.open("rb") as stream:
        while line := stream.readline(100):
            if not form.fullmatch(line) or line <= last:
                return False
            last = line
    return True


def as_promisor_pack(new: NewPack, promised: Ids) -> NewPack:
    """The same pack, with a .promisor file that lists the promised blobs."""
    path = new.sources[new.pack.data].with_suffix(".promisor")
    disk.remove(path)
    with path.open("wb") as stream:
        stream.writelines(oid + b"\n" for oid in promised)
    file = disk.identify(path)
    return NewPack(replace(new.pack, promisor=file), {**new.sources, file: path})


def write_stand_ins(folder: Path, oids: Ids, object_format: ObjectFormat) -> Sequence[Path]:
    """A pack whose index gives an empty blob for each of these ids. It is never stored.

    With it `index-pack --strict` checks a partial repository's packs as it does any other. The alternative,
    `--fsck-objects`, checks no types, and before git 2.44 cannot be told which faults to tolerate.
    """
    counts, table = [0] * 256, bytearray()
    for oid in oids:
        counts[int(oid[:2], 16)] += 1
        table += bytes.fromhex(oid.decode())
    total = sum(counts)
    paths = [folder / "pack-stand-ins.pack", folder / "pack-stand-ins.idx"]
    body = b"PACK\0\0\0\2" + total.to_bytes(4) + b"\x30" + zlib.compress(b"")
    trailer = hashlib.new(object_format, body).digest()
    folder.mkdir(parents=True, exist_ok=True)
    paths[0].write_bytes(body + trailer)
    with paths[1].open("wb") as stream:
        fan_out = b"".join(count.to_bytes(4) for count in accumulate(counts))
        checksums, offsets = bytes(4 * total), (12).to_bytes(4) * total
        stream.writelines(
            [b"\xfftOc\0\0\0\2", fan_out, table, checksums, offsets, trailer, bytes(len(trailer))]
        )
    return paths


async def absent_among(git: Git, view: Path, oids: Ids, env: Mapping[str, str] | None = None) -> Ids:
    options = ("cat-file", "--batch-check=%(objectname)", "--buffer")
    return await collect(git, view, options, oids.lines(), env, rb"^([0-9a-f]+) missing$") if oids else oids


async def absent_below(
    git: Git,
    view: Path,
    roots: bytes | AsyncIterator[bytes],
    *options: str,
    env: Mapping[str, str] | None = None,
) -> Ids:
    """The objects that a walk from the roots reaches and does not find."""
    walk = ("rev-list", "--objects", "--quiet", "--missing=print", *options, "--stdin")
    return await collect(git, view, walk, roots, env, rb"^\?([0-9a-f]+)$")


async def collect(
    git: Git,
    view: Path,
    command: Sequence[str],
    stdin: bytes | AsyncIterator[bytes],
    env: Mapping[str, str] | None,
    line: bytes,
) -> Ids:
    """The ids that the expression `line` finds in git's output."""
    found, rest = Ids(), b""
    async with git.stream(view, *command, stdin=stdin, env=env) as output:
        async for chunk in output:
            lines, _, rest = (rest + chunk).rpartition(b"\n")
            found.add(re.findall(line, lines, re.MULTILINE))
    return found


async def objects_in(git: Git, view: Path, objects: str, kinds: bytes) -> Ids:
    """The ids in one object directory whose type matches the expression `kinds`."""
    options = ("cat-file", "--batch-all-objects", "--unordered", "--batch-check=%(objectname) %(objecttype)")
    env = {"GIT_OBJECT_DIRECTORY": objects}
    return await collect(git, view, options, b"", env, rb"^([0-9a-f]+) (?:%b)$" % kinds)
