"""Pack files that git has just written."""

import time
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from millpond.cluster.state.records import File, Pack
from millpond.node.storage import disk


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
