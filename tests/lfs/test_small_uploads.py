"""How a router groups small uploads, whatever becomes of the requests that carry them."""

import asyncio
from types import SimpleNamespace

import pytest

from millpond.cluster.errors import Unavailable
from millpond.cluster.rpc.lfs import MAX_SMALL_OBJECT, SmallOutcomes
from millpond.cluster.state.records import File
from millpond.router.lfs.small_uploads import SmallUploads


class Router:
    """Each call waits in `calls` until the test answers it."""

    def __init__(self):
        self.calls, self._uploads = asyncio.Queue(), SmallUploads(self._send)

    def upload(self, data, token="ada", path="acme/app"):
        context = SimpleNamespace(
            caller=SimpleNamespace(grant=token), requested_path=path, route=SimpleNamespace(id=1)
        )
        return asyncio.create_task(self._uploads.add(context, File("a" * 64, len(data)), data))

    async def answer(self, error=None):
        contents, answer = await self.calls.get()
        answer.set_exception(error) if error else answer.set_result(SmallOutcomes((None,) * len(contents)))
        return contents

    async def _send(self, context, uploads):
        answer = asyncio.get_running_loop().create_future()
        self.calls.put_nowait(([data for _, data in uploads], answer))
        return await answer


async def test_uploads_that_come_during_a_call_share_the_next_up_to_its_size():
    router, large = Router(), bytes(MAX_SMALL_OBJECT)
    uploads = [router.upload(data) for data in (b"a", b"b", *[large] * 6)]

    assert [await router.answer() for _ in range(3)] == [[b"a"], [b"b", *[large] * 5], [large]]
    await asyncio.gather(*uploads)


@pytest.mark.parametrize("other", [{"token": "bob"}, {"path": "acme/former"}])
async def test_another_token_or_url_never_shares_a_call(other):
    router = Router()
    uploads = [router.upload(b"a"), router.upload(b"b"), router.upload(b"c", **other)]

    assert [await router.answer() for _ in range(3)] == [[b"a"], [b"c"], [b"b"]]
    await asyncio.gather(*uploads)


async def test_the_others_are_sent_again_when_the_request_that_carries_them_is_dropped():
    router = Router()
    first, carrier, dropped, last = map(router.upload, (b"a", b"b", b"c", b"d"))
    await router.answer()
    assert (await router.calls.get())[0] == [b"b", b"c", b"d"]

    carrier.cancel()
    dropped.cancel()

    assert await router.answer() == [b"d"]
    await asyncio.gather(first, last)


async def test_a_failed_call_fails_its_own_uploads_and_no_others():
    router = Router()
    first, *group = map(router.upload, (b"a", b"b", b"c"))
    await router.answer()
    await router.answer(Unavailable("no leader"))
    later = router.upload(b"d")

    assert await router.answer() == [b"d"]
    outcomes = await asyncio.gather(first, *group, later, return_exceptions=True)
    assert [isinstance(each, Unavailable) for each in outcomes] == [False, True, True, False]
