"""Backups under a prefix of an S3 bucket, with the names that they have in a folder."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from botocore.exceptions import BotoCoreError
from urllib3.exceptions import HTTPError

from millpond.cluster.errors import Forbidden, InvalidRequest, MillpondError
from millpond.tools import parallel
from millpond.tools.backup.format import Damaged
from millpond.tools.backup.stores.interface import MARKER, Producer, StoreFailed
from millpond.tools.backup.stores.lease import Lease, LockLost
from millpond.tools.backup.stores.s3 import S3, Missing, pause_after
from millpond.tools.backup.stores.uploads import Uploads

_CHUNK = 1024 * 1024


class Bucket:
    """A `Store`. Whatever could harm another run, a commit or a deletion, expires with this run's lease.

    A `put` needs no such care: all runs put the same bytes under a name.
    """

    transfers = 8

    def __init__(self, url: str) -> None:
        self._s3 = S3(url)
        self._uploads = Uploads(self._s3)
        self._lease = Lease(self._s3, "write")
        self._sizes: dict[str, int] | None = None
        self._listing = threading.Lock()

    def describe(self, name: str = "") -> str:
        return self._s3.describe(name)

    @contextmanager
    def reading(self) -> Iterator[None]:
        with ExitStack() as stack:
            # A bucket that can only be read, for whatever reason, must be enough to restore.
            with suppress(Forbidden, StoreFailed):
                stack.enter_context(Lease(self._s3, "read").shared())
            yield

    @contextmanager
    def writing(self) -> Iterator[None]:
        others = (name for name, _ in self.list("") if not name.startswith("locks/"))
        if any(others) and not self.exists(MARKER):
            raise InvalidRequest(f"{self.describe()} is not empty, and is not a backup directory")
        with self._lease.exclusive():
            yield

    def has_readers(self) -> bool:
        return bool(self._lease.others("read"))

    def exists(self, name: str) -> bool:
        """By a listing, since the answer to a HEAD cannot say that the bucket is missing."""
        found = self._s3.call("list_objects_v2", None, Prefix=self._s3.prefix + name, MaxKeys=1)
        return any(each["Key"] == self._s3.prefix + name for each in found.get("Contents", ()))

    def size_of(self, name: str) -> int | None:
        with self._listing:
            if self._sizes is None:
                self._sizes = dict(self.list("files"))
            return self._sizes.get(name)

    def list(self, folder: str) -> Iterator[tuple[str, int]]:
        prefix = self._s3.prefix + (f"{folder}/" if folder else "")
        for page in self._s3.pages("list_objects_v2", None, Prefix=prefix):
            for each in page.get("Contents", ()):
                # Consoles and some servers make such objects to stand for folders.
                if not each["Key"].endswith("/"):
                    yield each["Key"].removeprefix(self._s3.prefix), each["Size"]

    def read(self, name: str, size: int | None = None) -> Iterator[bytes]:
        """A download that breaks off continues where it was."""
        offset = failures = 0
        while True:
            try:
                response = self._s3.call(
                    "get_object", name, **({"Range": f"bytes={offset}-"} if offset else {})
                )
            except Missing as error:
                raise Damaged(str(error)) from None
            body, found = response["Body"], offset + response["ContentLength"]
            try:
                if size not in (None, found):
                    raise Damaged(f"{self.describe(name)} has {found} bytes, and should have {size}")
                with suppress(BotoCoreError, HTTPError, OSError):
                    while chunk := body.read(_CHUNK):
                        offset, failures = offset + len(chunk), 0
                        yield chunk
            finally:
                body.close()
            if offset == found:
                return
            if (failures := failures + 1) >= self._s3.attempts:
                raise StoreFailed(f"the download of {self.describe(name)} keeps breaking off; try later")
            pause_after(failures - 1)

    def put(self, name: str, size: int, produce: Producer, unit: int) -> None:
        """The parts of an unfinished upload cannot be read back, so the whole file is produced again."""
        self._lease.require()
        try:
            self._uploads.send(name, size, produce(iter(())))
        except Missing:
            self._lease.renew()
            raise StoreFailed(
                f"the upload of {self.describe(name)} was aborted; run the backup again"
            ) from None

    def rely_on(self, name: str) -> None:
        """An object that is listed is durable."""

    def commit(self, name: str, data: bytes) -> None:
        was_in_time = self._lease.call("put_object", name, data)
        is_ours = b"".join(self.read(name)) == data
        # The server checks a signature when the request begins, and the body may have been held up.
        try:
            self._lease.renew()
        except LockLost:
            # One that was in time is whole, and another run may have counted on it since.
            if is_ours and not was_in_time and name.startswith("backups/"):
                with suppress(MillpondError):
                    self._s3.call("delete_object", name)
            raise
        if not is_ours:
            raise StoreFailed(f"something else has just written {self.describe(name)}; run the backup again")

    def delete(self, names: Iterable[str], *, durably: bool = False) -> None:
        parallel.for_each(names, lambda name: self._lease.call("delete_object", name))

    def discard_unfinished(self) -> int:
        freed = 0
        for name, upload in self._uploads.unfinished("files/"):
            with suppress(Missing):
                pages = self._s3.pages("list_parts", name, UploadId=upload)
                freed += sum(part["Size"] for page in pages for part in page.get("Parts", ()))
                self._lease.call("abort_multipart_upload", name, UploadId=upload)
        return freed
