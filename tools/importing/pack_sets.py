"""Packs on their way to the cluster, and the ids of the objects that need not be sent."""

import binascii
import hashlib
import mmap
import time
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.state.export import Objects
from millpond.cluster.state.records import File, ObjectFormat, Pack
from millpond.node.git.fsck import Fault
from millpond.node.git.id_tables import object_ids
from millpond.node.storage import disk
from millpond.tools.backup.stores.interface import WrongBytes
from millpond.tools.importing.digests import verified
from millpond.tools.importing.git import Scratch

Download = Callable[[File], Iterator[bytes]]

INDEX_HEADER = 8 + 256 * 4
_CHUNK = 1024 * 1024
_SMALL_INDEX = 256 * 1024


def width_of(object_format: ObjectFormat) -> int:
    """The length of an object id, in bytes."""
    return hashlib.new(object_format).digest_size


@dataclass(frozen=True)
class LocalPack:
    """A pack and its index on this machine."""

    name: str
    data: Path
    index: Path
    object_format: ObjectFormat

    def ids(self) -> Iterator[bytes]:
        return ids_in(self.index, self.object_format)

    def record(self) -> Pack:
        with self.data.open("rb") as stream:
            count = int.from_bytes(stream.read(12)[8:])
        return Pack(self.name, count, int(time.time()), disk.identify(self.data), disk.identify(self.index))


def ids_in(index: Path, object_format: ObjectFormat) -> Iterator[bytes]:
    return (oid for batch in object_ids(index, object_format) for oid in batch.split())


@dataclass(frozen=True)
class PackSet:
    """Packs to send or to compare with. `places` says where to read each of their files."""

    objects: Objects = field(default_factory=Objects)
    places: Mapping[File, "Path | RemoteFiles"] = field(default_factory=dict)
    faults: tuple[Fault, ...] = ()
    """What `accept_faults` lets in with them."""

    @classmethod
    def of(cls, packs: Iterable[LocalPack], faults: Iterable[Fault] = ()) -> "PackSet":
        pairs = [(pack.record(), pack) for pack in packs]
        places = {pack.data: local.data for pack, local in pairs}
        places |= {pack.index: local.index for pack, local in pairs}
        return cls(Objects(tuple(pack for pack, _ in pairs)), places, tuple(faults))

    def __add__(self, other: "PackSet") -> "PackSet":
        packs = {pack.name: pack for pack in (*self.objects.packs, *other.objects.packs)}
        return PackSet(
            Objects(tuple(packs.values())), {**self.places, **other.places}, self.faults + other.faults
        )

    def only(self, packs: Iterable[Pack]) -> "PackSet":
        return PackSet(Objects(tuple(packs)), self.places)

    def local(self, pack: Pack, object_format: ObjectFormat) -> LocalPack:
        """Download it, if it is not on this machine."""
        if not (pack.name.isascii() and pack.name.isalnum()):
            raise InvalidRequest(f"the source lists a pack with the name {pack.name[:80]!r}")
        return LocalPack(pack.name, self.path(pack.data), self.path(pack.index), object_format)

    def read(self, file: File) -> Iterator[bytes]:
        place = self.places[file]
        return _chunks_of(place) if isinstance(place, Path) else place.read(file)

    def path(self, file: File) -> Path:
        place = self.places[file]
        return place if isinstance(place, Path) else place.path(file)


def _chunks_of(path: Path) -> Iterator[bytes]:
    # Open it now: in the middle of an upload, a missing file would look like a broken connection.
    stream = path.open("rb")

    def chunks() -> Iterator[bytes]:
        with stream:
            yield from iter(partial(stream.read, _CHUNK), b"")

    return chunks()


class RemoteFiles:
    """The files of a capture. Each is streamed, or saved in scratch once its `path` is needed."""

    def __init__(self, scratch: Scratch, download: Download) -> None:
        self._folder, self._download = scratch.folder(), download
        self._paths: dict[File, Path] = {}

    def pack_set(self, objects: Objects) -> PackSet:
        return PackSet(objects, dict.fromkeys(objects.files, self))

    def read(self, file: File) -> Iterator[bytes]:
        """The last chunk is yielded only if the digest matches."""
        if file in self._paths:
            yield from _chunks_of(self._paths[file])
            return
        advice = f"file {file.digest} arrived damaged; run `millpond repo verify` on its cluster"
        yield from verified(file, self._download(file), WrongBytes(advice))

    def path(self, file: File) -> Path:
        if file not in self._paths:
            path = self._folder / str(len(self._paths))
            with path.open("wb") as stream:
                stream.writelines(self.read(file))
            self._paths[file] = path
        return self._paths[file]


class ObjectIdSet:
    """A set of object ids in hex. Large pack indexes are searched in place, and not read into memory."""

    def __init__(
        self, object_format: ObjectFormat, indexes: Iterable[Path], loose: Iterable[bytes] = ()
    ) -> None:
        self._width, self._in_memory = width_of(object_format), set(loose)
        self._indexes: list[mmap.mmap] = []
        for index in indexes:
            if index.stat().st_size <= _SMALL_INDEX:
                self._in_memory.update(ids_in(index, object_format))
            else:
                with index.open("rb") as stream:
                    self._indexes.append(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ))

    def __contains__(self, oid: bytes) -> bool:
        return oid in self._in_memory or any(
            self._is_in(index, binascii.unhexlify(oid)) for index in self._indexes
        )

    def _is_in(self, index: mmap.mmap, raw: bytes) -> bool:
        def count_up_to(first_byte: int) -> int:
            return int.from_bytes(index[8 + 4 * first_byte : 12 + 4 * first_byte]) if first_byte >= 0 else 0

        width = self._width
        start, end = (INDEX_HEADER + width * count_up_to(byte) for byte in (raw[0] - 1, raw[0]))
        places = range(start, end, width)
        at = bisect_left(places, raw, key=lambda place: index[place : place + width])
        return at < len(places) and index[places[at] : places[at] + width] == raw


@dataclass(frozen=True, eq=False)
class Haves:
    """The objects that a repository or pool in the cluster has, or is about to get, like Git's `have`s.

    They are those of `pack_set` and of `base`. The set is closed: whatever one of its objects refers to is in
    it too.
    """

    object_format: ObjectFormat
    pack_set: PackSet = field(default_factory=PackSet)
    base: "Haves | None" = None

    def plus(self, pack_set: PackSet) -> "Haves":
        return Haves(self.object_format, pack_set, self) if pack_set.objects.packs else self

    def __bool__(self) -> bool:
        return bool(self.pack_set.objects.packs or self.base)

    def __contains__(self, oid: bytes) -> bool:
        return oid in self._ids or (self.base is not None and oid in self.base)

    def has_pack(self, name: str) -> bool:
        return name in self._names or (self.base is not None and self.base.has_pack(name))

    def overlap(self, ids: Iterable[bytes]) -> tuple[bool, bool]:
        """Whether some of `ids` are in the set, and whether some are not."""
        seen: set[bool] = set()
        for oid in ids:
            seen.add(oid in self)
            if len(seen) == 2 or not self:
                break
        return True in seen, False in seen

    @cached_property
    def _names(self) -> set[str]:
        return {pack.name for pack in self.pack_set.objects.packs}

    @cached_property
    def _ids(self) -> ObjectIdSet:
        return ObjectIdSet(
            self.object_format, (self.pack_set.path(pack.index) for pack in self.pack_set.objects.packs)
        )
