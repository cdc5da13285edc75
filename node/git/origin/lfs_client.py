"""Downloads objects from an origin's Git LFS server, by the batch API and the basic transfer."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from yarl import URL

from millpond.cluster.errors import OriginFailed
from millpond.cluster.runtime.daemon import together
from millpond.node.git.lfs_pointers import Pointer
from millpond.node.git.origin import lfs_batch
from millpond.node.git.origin.failures import Failures, HttpFailure, NotFollowed, Unusable
from millpond.node.git.origin.lfs_batch import CutOff, Link, Refusal
from millpond.node.git.origin.lfs_download import Download, Watch
from millpond.node.git.origin.lfs_links import open_link
from millpond.node.git.origin.transport import Transport

_IN_A_BATCH = 100
_AT_ONCE = 8
_LARGEST_SIZE = 2**63 - 1
"""A server may refuse a whole batch for a size that it cannot read."""
_PAUSES = (0.25, 0.5, 1.0, 2.0, 4.0)
_LONGEST_PAUSE = 60.0
_MOST_FAILED_IN_A_ROW = 100
_ABSENT = (404, 410)
_NO_SERVER = (404, 405, 410, 501)
_MAY_HAVE_EXPIRED = (400, 401, 403)
_TOO_LARGE, _NO_VALID_OBJECT = 413, 422


@dataclass(frozen=True)
class Lacking:
    """Why the origin does not give an object. Asking again at once would not help."""

    why: str = ""
    """Empty if it just does not have the object."""
    is_damaged: bool = False
    may_pass: bool = False
    """The server kept failing, and did not refuse."""


_Answer = tuple[URL, Link | Refusal] | Lacking
"""With a link comes the URL that gave it."""
Report = Callable[[Pointer, Lacking | None], None]


class LfsClient:
    """A failure that may pass is tried again. Any that remains is a `Lacking`."""

    def __init__(self, transport: Transport, failures: Failures) -> None:
        self._transport = transport
        self._failures = failures
        self._urls = list(dict.fromkeys(map(lfs_batch.url_for, transport.bases)))
        """The first is in use. A repository that has moved may have its server only at the second."""
        self._batch_size = _IN_A_BATCH
        self._given_up: Lacking | None = None
        """Once it is set, no more batches are sent."""
        self._refusal: OriginFailed | None = None
        """The first answer that says more than that nothing is at the URL."""
        self._has_answered = False
        self._failed_in_a_row = 0
        self._failing_since = 0.0

    async def download(self, pointers: Sequence[Pointer], folder: Path, watch: Watch, report: Report) -> None:
        """Each pointer is reported once. An object gets its id as its name only after it has been checked."""

        async def get_each(links: Iterator[tuple[Pointer, _Answer]]) -> None:
            for pointer, answer in links:
                report(pointer, await self._get_or_give_up(Download(pointer, folder), answer, watch))

        for at in range(0, len(pointers), _IN_A_BATCH):
            links = iter((await self._ask(pointers[at : at + _IN_A_BATCH])).items())
            await together(get_each(links) for _ in range(_AT_ONCE))

    async def _ask(self, pointers: Sequence[Pointer]) -> dict[Pointer, _Answer]:
        answers: dict[Pointer, _Answer] = {each: Lacking() for each in pointers if each.size > _LARGEST_SIZE}
        rest, retries = [each for each in pointers if each not in answers], self._retries()
        while rest and not self._given_up:
            batch = rest[: self._batch_size]
            try:
                answers |= await self._post(batch)
            except OriginFailed as failure:
                if not (lacking := await self._give_up_on(batch, failure, retries)):
                    continue
                answers |= dict.fromkeys(batch, lacking)
            rest = rest[len(batch) :]
        return answers | dict.fromkeys(rest, self._given_up or Lacking())

    async def _give_up_on(
        self, batch: Sequence[Pointer], failure: OriginFailed, retries: "_Retries"
    ) -> Lacking | None:
        """None if the batch should be sent again."""
        status = _status_of(failure)
        if status == _TOO_LARGE and len(batch) > 1:
            self._batch_size = len(batch) // 2
        elif _may_pass(failure) or (self._has_answered and status in (401, 403)):
            # Some servers answer 403 for a rate limit.
            if not await retries.pause_after(failure):
                self._given_up = Lacking(str(failure), may_pass=True)
        elif self._has_answered or status == _NO_VALID_OBJECT:
            return Lacking(str(failure))
        else:
            self._refusal = self._refusal or (None if status in _NO_SERVER else failure)
            if self._urls[1:]:
                del self._urls[0]
            else:
                absent = self._failures.plain(f"shows no LFS server (HTTP {status})")
                self._given_up = Lacking(str(self._refusal or absent))
        return self._given_up

    async def _post(self, pointers: Sequence[Pointer]) -> dict[Pointer, _Answer]:
        data, request = bytearray(), lfs_batch.request(pointers)
        with closing(
            await self._transport.post_through_redirects(self._urls[0], lfs_batch.HEADERS, request)
        ) as body:
            async for chunk in body:
                data += chunk
                if len(data) > lfs_batch.LONGEST_RESPONSE:
                    break
        # Some servers give their JSON another type, and some give a web page for any path or for a login.
        if "json" not in body.content_type and not data.lstrip().startswith(b"{"):
            what = "a web page, perhaps to log in" if "html" in body.content_type else "something else"
            raise self._failures.make(f"answers a Git LFS request not with JSON but with {what}", NotFollowed)
        try:
            given = lfs_batch.parse(bytes(data))
        except Unusable as error:
            raise self._failures.make(
                str(error), OriginFailed if isinstance(error, CutOff) else NotFollowed
            ) from None
        self._has_answered = True
        return {each: (body.url, given[each.oid]) if each.oid in given else Lacking() for each in pointers}

    async def _get_or_give_up(self, download: Download, answer: _Answer, watch: Watch) -> Lacking | None:
        """One broken link must not cost the other objects, nor a broken server take hours to give up on."""
        if isinstance(answer, Lacking):
            return answer
        if self._given_up and self._failed_in_a_row:
            return self._given_up
        if (lacking := await self._get(download, answer, watch)) is None:
            self._failed_in_a_row = 0
        elif lacking.may_pass:
            self._failing_since = self._failing_since if self._failed_in_a_row else time.monotonic()
            self._failed_in_a_row += 1
            is_long = time.monotonic() - self._failing_since >= self._transport.timeouts.silence.seconds
            if is_long or self._failed_in_a_row >= _MOST_FAILED_IN_A_ROW:
                self._given_up = lacking
        return lacking

    async def _get(self, download: Download, answer: _Answer, watch: Watch) -> Lacking | None:
        retries, is_fresh = _Retries(0) if self._failed_in_a_row else self._retries(), False
        try:
            while not isinstance(answer, Lacking):
                furthest = download.furthest
                try:
                    return await self._get_once(download, *answer, watch)
                except OriginFailed as failure:
                    status = _status_of(failure)
                    if download.furthest > furthest:
                        retries = self._retries()
                    if _may_pass(failure):
                        if not await retries.pause_after(failure):
                            return Lacking(str(failure), may_pass=True)
                    elif status not in _MAY_HAVE_EXPIRED or is_fresh or isinstance(answer[1], Refusal):
                        return Lacking("" if status in _ABSENT else str(failure))
                # A link can expire while it waits for its turn, so each further try gets a new one.
                answer, is_fresh = (await self._ask([download.pointer]))[download.pointer], True
            return answer
        finally:
            await download.drop_unfinished()

    async def _get_once(
        self, download: Download, given_by: URL, link: Link | Refusal, watch: Watch
    ) -> Lacking | None:
        if isinstance(link, Refusal):
            refused = self._failures.make(f"refuses an LFS object with the code {link.code}", HttpFailure)
            refused.http_status = link.code
            raise refused
        try:
            body = await open_link(self._transport, self._failures, given_by, link, download.headers)
        except HttpFailure as failure:
            if failure.http_status == 416 and download.size:
                download.start_again(resumes=False)
                raise self._failures.plain("cannot resume the download of an LFS object") from None
            raise
        with closing(body):
            is_range = await download.receive(body, watch)
        if download.is_right:
            await download.keep()
            return None
        if not body.has_length and download.ends_early_at_a_new_place():
            raise self._failures.plain("broke off an LFS object")
        if is_range:
            download.start_again(resumes=False)
            raise self._failures.plain("cannot resume the download of an LFS object")
        return Lacking(is_damaged=True)

    def _retries(self) -> "_Retries":
        return _Retries(self._transport.timeouts.silence.seconds)


def _status_of(failure: OriginFailed) -> int | None:
    return failure.http_status if isinstance(failure, HttpFailure) else None


def _may_pass(failure: OriginFailed) -> bool:
    if isinstance(failure, HttpFailure) and failure.retry_after is not None:
        return True
    if status := _status_of(failure):
        return status in (407, 408, 429) or (status >= 500 and status not in _NO_SERVER)
    return not isinstance(failure, NotFollowed)


class _Retries:
    """The tries of one request. They end early if they have taken as long as a silence may."""

    def __init__(self, timeout: float) -> None:
        self._pauses = iter(_PAUSES)
        self._deadline = time.monotonic() + timeout

    async def pause_after(self, failure: OriginFailed) -> bool:
        """False if there is to be no further try."""
        pause = next(self._pauses, None)
        if pause is None or time.monotonic() >= self._deadline:
            return False
        asked = failure.retry_after if isinstance(failure, HttpFailure) else None
        await asyncio.sleep(pause if asked is None else min(asked, _LONGEST_PAUSE))
        return True
