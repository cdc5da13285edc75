"""Sends a stream to a bucket. A large one goes in parts, several at once, and can be resumed."""

import base64
import hashlib
import threading
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

from millpond.tools.backup.chunks import in_pieces
from millpond.tools.backup.stores.interface import WrongBytes
from millpond.tools.backup.stores.s3 import S3, Missing

PART_SIZE = 8 * 1024 * 1024
_MAX_PARTS = 10_000
_PARTS_AT_ONCE = 6


class Uploads:
    """At most `_PARTS_AT_ONCE` parts are being sent, of all files together.

    An object appears only after its stream has ended without an error.
    """

    def __init__(self, s3: S3) -> None:
        self._s3 = s3
        self._slots = threading.Semaphore(_PARTS_AT_ONCE)

    def send(self, name: str, size: int, chunks: Iterable[bytes]) -> None:
        if size <= PART_SIZE:
            data = b"".join(chunks)
            self._s3.call("put_object", name, Body=data, ContentMD5=base64.b64encode(_md5(data)).decode())
            return
        upload, sent = self._resume(name) or (self._s3.call("create_multipart_upload", name)["UploadId"], {})
        try:
            tags = self._send_parts(
                name, upload, sent, in_pieces(chunks, max(PART_SIZE, -(-size // _MAX_PARTS)))
            )
        except WrongBytes:
            self._s3.call("abort_multipart_upload", name, UploadId=upload)
            raise
        # With the tags, so that no part which another run has written since can get into the object.
        parts = [{"PartNumber": number, "ETag": tag} for number, tag in enumerate(tags, 1)]
        try:
            self._s3.call(
                "complete_multipart_upload", name, UploadId=upload, MultipartUpload={"Parts": parts}
            )
        except Missing:
            # An attempt whose response was lost may have completed it.
            expected = hashlib.md5(
                b"".join(bytes.fromhex(tag.strip('"')) for tag in tags), usedforsecurity=False
            )
            if self._s3.call("head_object", name)["ETag"].strip('"') != f"{expected.hexdigest()}-{len(tags)}":
                raise

    def unfinished(self, prefix: str) -> list[tuple[str, str]]:
        """The name and id of each upload that has been begun, and neither completed nor aborted."""
        pages = self._s3.pages("list_multipart_uploads", None, Prefix=self._s3.prefix + prefix)
        found = ((each["Key"], each["UploadId"]) for page in pages for each in page.get("Uploads", ()))
        return [
            (key.removeprefix(self._s3.prefix), upload)
            for key, upload in found
            if key.startswith(self._s3.prefix + prefix)
        ]

    def _resume(self, name: str) -> tuple[str, dict[int, str]] | None:
        for _, upload in self.unfinished(name):
            with suppress(Missing):
                pages = self._s3.pages("list_parts", name, UploadId=upload)
                return upload, {p["PartNumber"]: p["ETag"] for page in pages for p in page.get("Parts", ())}
        return None

    def _send_parts(self, name: str, upload: str, sent: dict[int, str], parts: Iterable[bytes]) -> list[str]:
        failed = threading.Event()

        def send(number: int, data: bytes) -> str:
            try:
                md5 = _md5(data)
                if sent.get(number, "").strip('"') == md5.hex():
                    return sent[number]
                fields = {
                    "UploadId": upload,
                    "PartNumber": number,
                    "ContentMD5": base64.b64encode(md5).decode(),
                }
                return str(self._s3.call("upload_part", name, Body=data, **fields)["ETag"])
            except BaseException:
                failed.set()
                raise
            finally:
                self._slots.release()

        tags: list[Future[str]] = []
        with ThreadPoolExecutor(_PARTS_AT_ONCE) as pool:
            for number, data in enumerate(parts, 1):
                self._slots.acquire()
                tags.append(pool.submit(send, number, data))
                if failed.is_set():
                    break
        return [tag.result() for tag in tags]


def _md5(data: bytes) -> bytes:
    return hashlib.md5(data, usedforsecurity=False).digest()
