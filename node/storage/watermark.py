"""The file in which a node keeps the catalog's watermark for the routers."""

import asyncio
from pathlib import Path

import msgspec
import structlog

from millpond.cluster.rpc.recovery import Watermark
from millpond.cluster.runtime.threads import blocking
from millpond.node.storage import disk

log = structlog.get_logger()

FORMAT = 1


class _Stored(msgspec.Struct, frozen=True):
    format: int
    watermark: Watermark


class WatermarkFile:
    """`kept` changes only after the file has been synced."""

    def __init__(self, root: Path) -> None:
        self._file = root / "watermark.json"
        self._writing = asyncio.Lock()
        self.kept = self._read()
        """For one cluster id, its position never goes back."""

    async def keep(self, watermark: Watermark) -> None:
        async with self._writing:
            new, old = watermark.position, self.kept.position if self.kept else None
            if old is None or old.cluster_id != new.cluster_id or old.change < new.change:
                await blocking(self._write, watermark)
                self.kept = watermark

    def _write(self, watermark: Watermark) -> None:
        disk.replace(self._file, msgspec.json.encode(_Stored(FORMAT, watermark)) + b"\n", durable=True)
        disk.sync(self._file.parent)

    def _read(self) -> Watermark | None:
        """The other nodes have copies, and a router sends another, so a bad one does not stop the node."""
        try:
            stored = msgspec.json.decode(self._file.read_bytes(), type=_Stored)
            if stored.format != FORMAT:
                raise ValueError(f"its format is {stored.format}, and this release reads {FORMAT}")
        except FileNotFoundError:
            return None
        except (OSError, ValueError) as error:
            log.warning("ignoring the database's watermark", file=str(self._file), why=str(error))
            return None
        return stored.watermark
