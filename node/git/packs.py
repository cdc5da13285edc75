"""Pack files that git has just written, and the object ids in a pack index."""

import binascii
import hashlib
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from millpond.cluster.state.records import File, ObjectFormat, Pack
from millpond.node.storage import disk

_INDEX_HEADER = 8 + 256 * 4
_IDS_AT_A_TIME = 8192


@dataclass(frozen=True)
class NewPack:
    """A pack on its way into the log."""

    pack: Pack
    sources: dict[File, Path]

    @classmethod
    def read(cls, folder: Path, name: str) -> "NewPack":
        paths = {path.suffix: path for path in folder.glob(f"pack-{name}.*")}
        files = {suffix: disk.identify(path) for suffix, path in paths.items()}
        with paths[".pack"].open("rb") as stream:
            objects = int.from_bytes(stream.read(12)[8:])
        pack = Pack(
            name=name,
            objects=objects,
            created_at=int(time.time()),
            data=files[".pack"],
            index=files[".idx"],
            bitmap=files.get(".bitmap"),
            mtimes=files.get(".mtimes"),
            kind="unreachable" if ".mtimes" in files else "added",
        )
        return cls(pack, {file: folder / file_name for file_name, file in pack.files.items()})

    def link_into(self, folder: Path) -> None:
        for name, file in self.pack.files.items():
            disk.remove(folder / name)
            disk.link(self.sources[file], folder / name)

    def as_base(self) -> "NewPack":
        return NewPack(replace(self.pack, kind="base"), self.sources)


def object_ids(index: Path, object_format: ObjectFormat) -> Iterator[bytes]:
    """Batches of lines of hex ids. A version 2 index has them in one table, after a count by first byte."""
    width = hashlib.new(object_format).digest_size
    with index.open("rb") as stream:
        count = int.from_bytes(stream.read(_INDEX_HEADER)[-4:])
        for start in range(0, count, _IDS_AT_A_TIME):
            ids = stream.read(width * min(_IDS_AT_A_TIME, count - start))
            yield binascii.hexlify(ids, b"\n", width) + b"\n"
