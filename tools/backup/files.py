"""The files of a backup directory, each stored once under a name that follows from its SHA-256."""

import hashlib
import re
import tempfile
from collections.abc import Callable, Collection, Iterator

from millpond.cluster.state.records import File
from millpond.node.storage import lfs_index
from millpond.node.storage.lfs_index import BadIndex, Row
from millpond.tools.backup.encryption import Encoding, NotAuthentic
from millpond.tools.backup.format import Damaged
from millpond.tools.backup.stores.interface import Store, WrongBytes

_DIGEST = re.compile(r"[0-9a-f]{64}")
_NAME = re.compile(r"files/../[0-9a-f]{64}")


class FileStore:
    """A file gets its name only once it is complete and verified."""

    def __init__(self, store: Store, encoding: Encoding) -> None:
        self._store = store
        self._encoding = encoding

    def describe(self, file: File) -> str:
        return self._store.describe(self._name(file.digest))

    def read(self, file: File) -> Iterator[bytes]:
        """The last chunk is yielded only if the digest matches, so no reader gets all of a damaged file."""
        name, size = self._name(file.digest), self._encoding.stored_size(file.size)
        digest, held = hashlib.sha256(), b""
        try:
            for chunk in self._encoding.decode(name, size, self._store.read(name, size)):
                if held:
                    yield held
                digest.update(held := chunk)
            is_sound = digest.hexdigest() == file.digest
        except NotAuthentic:
            is_sound = False
        if not is_sound:
            raise Damaged(f"{self.describe(file)} does not match its checksum")
        yield held

    def lfs_rows(self, index: File) -> Iterator[Row]:
        """From a copy in a file that has no name, since an index can be too large for memory."""
        try:
            with tempfile.TemporaryFile() as copy:
                copy.writelines(self.read(index))
                copy.flush()
                rows = lfs_index.read_open(copy, index.digest)
            yield from rows
        except BadIndex as error:
            raise Damaged(f"{self.describe(index)} cannot be read: {error}") from None

    def fault_in(self, file: File, progress: Callable[[int], None]) -> str | None:
        """Read the whole file, and say what is wrong with it, if anything."""
        try:
            for chunk in self.read(file):
                progress(len(chunk))
        except Damaged as error:
            return str(error)
        return None

    def has_right_size(self, file: File) -> bool | None:
        """None if it is not stored."""
        size = self._store.size_of(self._name(file.digest))
        return None if size is None else size == self._encoding.stored_size(file.size)

    def receive(self, file: File, source: Callable[[int], Iterator[bytes]]) -> None:
        """Download and store a file. `source` takes an offset, so that an interrupted download resumes."""
        name, size = self._name(file.digest), self._encoding.stored_size(file.size)
        wrong = WrongBytes(f"the cluster's copy of file {file.digest} is damaged")
        has_resumed = False

        def produce(kept: Iterator[bytes]) -> Iterator[bytes]:
            nonlocal has_resumed
            digest, offset = hashlib.sha256(), 0
            try:
                for chunk in self._encoding.decode(name, size, kept):
                    digest.update(chunk)
                    offset, has_resumed = offset + len(chunk), True
            except NotAuthentic:
                has_resumed = True
                raise wrong from None

            def rest() -> Iterator[bytes]:
                for chunk in source(offset) if offset < file.size else ():
                    digest.update(chunk)
                    yield chunk

            yield from self._encoding.encode(name, file.size, rest(), offset)
            if digest.hexdigest() != file.digest:
                raise wrong

        try:
            self._store.put(name, size, produce, self._encoding.unit)
        except WrongBytes:
            if not has_resumed:
                raise
            self.receive(file, source)

    def rely_on(self, file: File) -> None:
        self._store.rely_on(self._name(file.digest))

    def delete_all_but(self, live: Collection[str]) -> int:
        """Keep only the finished files whose digests are in `live`. Return the bytes freed."""
        kept = set(map(self._name, live))
        dead = {
            name: size
            for name, size in self._store.list("files")
            if _NAME.fullmatch(name) and name not in kept
        }
        self._store.delete(dead)
        return sum(dead.values()) + self._store.discard_unfinished()

    def _name(self, digest: str) -> str:
        if not _DIGEST.fullmatch(digest):
            raise Damaged(f"{digest[:80]!r} is not the name of a file in a backup")
        name = self._encoding.name_for(digest)
        return f"files/{name[:2]}/{name}"
