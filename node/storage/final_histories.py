"""The final history of each retired set, for a member that was down and asks before it deletes its copy."""

from contextlib import suppress
from pathlib import Path

import msgspec

from millpond.cluster.state.term_history import Term
from millpond.node.storage import disk

_FORMAT = b"\x01"
_MAX_KEPT = 1000


class FinalHistories:
    """Every method blocks. A history that is lost costs only space: the member that asks keeps its copy."""

    def __init__(self, root: Path) -> None:
        self._folder = root / "retired"

    def keep(self, set_id: int, terms: tuple[Term, ...]) -> None:
        with suppress(OSError):
            disk.make_folder(self._folder)
            disk.replace(self._folder / str(set_id), _FORMAT + msgspec.msgpack.encode(terms), durable=True)
            disk.sync(self._folder)
            for oldest in disk.numbered(self._folder)[:-_MAX_KEPT]:
                disk.remove(self._folder / str(oldest))

    def read(self, set_id: int) -> tuple[Term, ...]:
        with suppress(OSError, msgspec.DecodeError):
            if (data := (self._folder / str(set_id)).read_bytes()).startswith(_FORMAT):
                return msgspec.msgpack.decode(data.removeprefix(_FORMAT), type=tuple[Term, ...])
        return ()
