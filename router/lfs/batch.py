"""Answers a batch request: for each object, what the client is to do about it."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

from millpond.cluster.api.paths import quoted
from millpond.cluster.config.settings import in_units
from millpond.cluster.errors import TooLarge
from millpond.cluster.rpc import lfs
from millpond.cluster.state.records import File
from millpond.router.lfs.wire import Action, Answer, Batch, Object, Unprocessable

_VERIFIED_FROM = 1024 * 1024
"""An upload's own response already proves it. For a small one, a second request would double the cost."""
_LEAST_EXPIRY = 10


def files_in(batch: Batch) -> list[File]:
    """Those that are well formed, each once."""
    return list(
        dict.fromkeys(each for asked in batch.objects if isinstance(each := _checked(batch, asked), File))
    )


def require_within(limit: int, file: File) -> None:
    if file.size > limit:
        raise TooLarge(
            f"LFS object {file.digest} has {in_units(file.size)}, and max_push_size is {in_units(limit)}"
        )


def size_mismatch(file: File, size: int) -> str:
    return f"LFS object {file.digest} has {size:,} bytes, and not {file.size:,}"


@dataclass(frozen=True)
class Answers:
    path: str
    """The repository's."""
    base: str
    """The URL of its LFS server."""
    authorization: str | None
    """The caller's own header. So each transfer is checked like any request, and a revocation holds."""
    max_size: int
    expires_at: datetime | None = None
    """The token's. After it git-lfs asks again, with a new token, instead of failing a transfer."""

    def to(self, batch: Batch, sizes: Mapping[str, int], refusals: Mapping[str, str]) -> list[Answer]:
        return [self._answer(batch, asked, sizes, refusals) for asked in batch.objects]

    def _answer(
        self, batch: Batch, asked: Object, sizes: Mapping[str, int], refusals: Mapping[str, str]
    ) -> Answer:
        if isinstance(file := _checked(batch, asked), Answer):
            return file
        oid = file.digest
        if sizes.get(oid, file.size) != file.size:
            return Answer.refusing(asked, 422, size_mismatch(file, sizes[oid]))
        if batch.operation == "download":
            if oid not in sizes:
                return Answer.refusing(asked, 404, lfs.no_such_object(self.path, oid))
            return self._asking(file, download=f"objects/{oid}")
        if oid in sizes:
            return Answer(oid, file.size)
        try:
            require_within(self.max_size, file)
        except TooLarge as error:
            return Answer.refusing(asked, 422, str(error))
        if oid in refusals:
            return Answer.refusing(asked, 422, refusals[oid])
        verify = {"verify": "verify"} if file.size >= _VERIFIED_FROM else {}
        return self._asking(file, upload=f"objects/{oid}/{file.size}", **verify)

    def _asking(self, file: File, **routes: str) -> Answer:
        header = {"Authorization": self.authorization} if self.authorization else None
        left = self.expires_at and int((self.expires_at - datetime.now(UTC)).total_seconds())
        # git-lfs never uses an action that has under five seconds left, though the token would still work.
        expires_in = left if left and _LEAST_EXPIRY <= left < 2**31 else None
        actions = {name: Action(f"{self.base}/{route}", header, expires_in) for name, route in routes.items()}
        return Answer(file.digest, file.size, True, actions)


def _checked(batch: Batch, asked: Object) -> File | Answer:
    if batch.hash_algo not in (None, "", "sha256"):
        return Answer.refusing(
            asked, 409, f"LFS objects are named by sha256, not {quoted(batch.hash_algo or '')}"
        )
    try:
        return asked.checked()
    except Unprocessable as error:
        return Answer.refusing(asked, 422, str(error))
