"""Packs that git has just written, on their way into the log."""

import time
from dataclasses import dataclass
from pathlib import Path

from millpond.cluster.state.records import File, Pack
from millpond.node.storage import disk


@dataclass(frozen=True)
class NewPack:
    pack: Pack
    sources: dict[File, Path]

    @classmethod
    def read(cls, folder: Path, name: str) -> "NewPack":
        paths = {path.suffix: path for path in folder.glob(f"pack-{name}.*")}
        files = {suffix: disk.identify(path) for suffix, path in paths.items()}
        with paths[".pack"].open("rb") as stream:
            objects = int.from_bytes(stream.read(12)[8:])
        pack = Pack(name, objects, int(time.time()), files[".pack"], files[".idx"], files.get(".bitmap"))
        return cls(pack, {file: folder / file_name for file_name, file in pack.files.items()})
