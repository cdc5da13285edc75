"""What a folder and a bucket both do. A name is a relative path, such as `backups/000012.json`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Protocol

from millpond.cluster.errors import MillpondError

MARKER = "millpond-backup.json"

Producer = Callable[[Iterator[bytes]], Iterator[bytes]]
"""Takes the bytes that an earlier attempt has left, and yields those that follow them."""


class WrongBytes(MillpondError):
    """A download does not have the digest that the cluster gave for it."""


class StoreFailed(MillpondError):
    """The bucket cannot be used just now. That says nothing of what it holds, and ends the run."""

    code, exit_code = "bucket_unavailable", 6


class Store(Protocol):
    """A name has a whole file or none. Threads may share a store. Only `writing` allows changes."""

    transfers: int
    """How many files are worth transferring at once."""

    def describe(self, name: str = "") -> str:
        """The path or the URL, for messages."""

    def reading(self) -> AbstractContextManager[None]:
        """Keeps writers from deleting."""

    def writing(self) -> AbstractContextManager[None]:
        """Excludes other writers. It refuses a place that has other files and no marker."""

    def has_readers(self) -> bool: ...

    def exists(self, name: str) -> bool: ...

    def size_of(self, name: str) -> int | None:
        """For a name under `files/`."""

    def list(self, folder: str) -> Iterator[tuple[str, int]]:
        """The name and size of every file under it."""

    def read(self, name: str, size: int | None = None) -> Iterator[bytes]:
        """Raises Damaged if the file is missing, or does not have this size."""

    def put(self, name: str, size: int, produce: Producer, unit: int) -> None:
        """The file gets its name only if `produce` ends without an error.

        What is left of an earlier attempt is a multiple of `unit` bytes. WrongBytes discards it.
        """

    def rely_on(self, name: str) -> None:
        """Have the next `commit` make this file durable too, since an interrupted run may not have."""

    def commit(self, name: str, data: bytes) -> None:
        """Write a small file durably, after all that were put. It fails if the lock has been lost."""

    def delete(self, names: Iterable[str], *, durably: bool = False) -> None:
        """It fails if the lock has been lost."""

    def discard_unfinished(self) -> int:
        """Drop what interrupted transfers have left. Return the bytes freed."""
