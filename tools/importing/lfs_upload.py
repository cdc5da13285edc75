"""Sends the Git LFS objects that a repository's pointers name, as far as its source has them."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Literal, Protocol

from millpond.client import Client
from millpond.cluster.api import models
from millpond.cluster.errors import MillpondError
from millpond.cluster.state.records import File
from millpond.node.git import lfs_pointers
from millpond.node.git.lfs_pointers import Pointer
from millpond.node.storage import lfs_index
from millpond.node.storage.leases import LEASE
from millpond.node.storage.lfs_index import NewIndex, Row
from millpond.tools import parallel
from millpond.tools.progress import ProgressMeter
from millpond.tools.upload import offer_lfs_objects

State = Literal["missing", "damaged", "unreadable"]

_RENEW_EVERY = LEASE / 10
_DATE = 0
"""A pointer comes with each object, so none needs a grace period. And forks get the same index this way."""


class NotAtSource(Exception):
    """The source cannot give an LFS object. That is reported, and fails no import."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.state: State = state


class LfsSource(Protocol):
    """The LFS objects that one repository of the source has. Each method may raise NotAtSource."""

    def require_present(self, file: File) -> None:
        """Without reading it."""

    def require_sound(self, file: File) -> None:
        """For an object that the cluster has. A pointer alone must not give a repository another's object."""

    def read(self, file: File) -> Iterator[bytes]:
        """The last chunk is yielded only if the digest matches."""


class LfsUpload:
    """Each object that was wanted is either in `files` or in the notes."""

    def __init__(self, source: LfsSource, wanted: Iterable[Pointer]) -> None:
        self._source = source
        self._left_out: dict[File, State] = {}
        # An empty file needs no object.
        self.files = {File(*pointer) for pointer in wanted if pointer.size}
        for file in list(self.files):
            with self._leaving_out(file):
                source.require_present(file)

    @property
    def notes(self) -> list[str]:
        by_state: dict[State, list[Pointer]] = {"missing": [], "damaged": [], "unreadable": []}
        for file, state in self._left_out.items():
            by_state[state].append(Pointer(file.digest, file.size))
        notes = (lfs_pointers.note_on_missing(pointers, state) for state, pointers in by_state.items())
        return list(filter(None, notes))

    @property
    def left_out(self) -> list[str]:
        """All the ids, of which the notes have only the first."""
        return sorted({file.digest for file in self._left_out})

    def send(self, client: Client, intake: models.Intake, meter: ProgressMeter) -> NewIndex | None:
        """Return the index of those that the intake then has. It is not sent yet."""

        def send_one(offered: tuple[File, bool]) -> None:
            file, is_present = offered
            with self._leaving_out(file):
                if is_present:
                    self._source.require_sound(file)
                else:
                    client.send_file(intake, file, meter.counting(self._source.read(file)))

        if self.files:
            with _renewing(client, intake):
                parallel.for_each(offer_lfs_objects(client, intake, list(self.files)), send_one)
        return lfs_index.build(Row.of(file, _DATE) for file in self.files) if self.files else None

    @contextmanager
    def _leaving_out(self, file: File) -> Iterator[None]:
        try:
            yield
        except NotAtSource as absence:
            self.files.remove(file)
            self._left_out[file] = absence.state


@contextmanager
def _renewing(client: Client, intake: models.Intake) -> Iterator[None]:
    """Hashing large files makes no request, and an intake that gets none expires."""
    done = threading.Event()

    def renew() -> None:
        while not done.wait(_RENEW_EVERY):
            # If the intake is gone, the next upload says so.
            with suppress(MillpondError):
                client.offer_files(intake, models.OfferFiles([]))

    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    finally:
        done.set()
