"""Lists refs: by name, by date, and by a commit that they contain."""

from itertools import islice

from millpond.cluster.rpc import browse
from millpond.cluster.runtime.threads import blocking
from millpond.node.browse.reader import RepositoryReader
from millpond.node.browse.ref_order import Place, listing_of, page_of
from millpond.node.browse.worker_tasks import ReadTimes
from millpond.node.context import SetContext
from millpond.node.git import promisor
from millpond.node.git.ids import Ids
from millpond.node.git.refs import Ref


async def by_name(context: SetContext, request: browse.ListRefsRequest) -> browse.Refs:
    table = (await context.route_check.for_read(request.route)).refs
    found = islice(table.under(request.prefix, after=request.after), request.limit + 1)
    listed = [browse.Ref(name, *ref) for name, ref in found]
    return browse.Refs(listed[: request.limit], len(listed) > request.limit)


async def selected(request: browse.SelectRefsRequest, reader: RepositoryReader) -> browse.SelectedRefs:
    contained = None if request.contains is None else await reader.commit_id(request.contains)
    places = await _page(request, reader, contained)
    refs = [
        (time, name, ref) for time, name in places[: request.limit] if (ref := reader.version.refs.get(name))
    ]
    commits: list[browse.Commit | None] = [None] * len(refs)
    if request.with_commits:
        commits = await reader.commits([_tip_of(ref) for _, _, ref in refs])
    page = [
        browse.SelectedRef(browse.Ref(name, *ref), abs(time), commit)
        for (time, name, ref), commit in zip(refs, commits, strict=False)
    ]
    return browse.SelectedRefs(page, len(places) > len(page), contained)


async def _page(
    request: browse.SelectRefsRequest, reader: RepositoryReader, contained: bytes | None
) -> list[Place]:
    """One more than the limit, if there are more."""
    table, sign = reader.version.refs, -1 if request.order == "newest" else 1
    if contained is None and request.order == "name":
        return [
            (0, name) for name, _ in islice(table.under(request.prefix, request.after), request.limit + 1)
        ]

    async def select(reader: RepositoryReader) -> bytes:
        refs = await blocking(lambda: list(table.under(request.prefix)))
        if contained:
            refs = await _containing(reader, refs, contained)
        times = [0] * len(refs) if request.order == "name" else await _times_of(reader, refs)
        places = ((sign * time, name) for time, (name, _) in zip(times, refs, strict=True))
        return await blocking(listing_of, places)

    # The checksum tells an admin's table from the one without the hidden refs.
    key = ("refs", table.checksum, request.prefix, contained, request.order)
    after = (sign * request.after_time, request.after) if request.after else None
    return page_of(await reader.cached(key, select), after, request.limit + 1)


async def _times_of(reader: RepositoryReader, refs: list[tuple[bytes, Ref]]) -> list[int]:
    oids = await blocking(lambda: [ref.oid for _, ref in refs])
    times = await reader.ask(ReadTimes(oids), list[int | None])
    if None in times:
        await reader.promised([oid for oid, time in zip(oids, times, strict=True) if time is None])
    return [time or 0 for time in times]


async def _containing(
    reader: RepositoryReader, refs: list[tuple[bytes, Ref]], commit: bytes
) -> list[tuple[bytes, Ref]]:
    """One walk finds the commit's descendants. `git for-each-ref --contains` would walk once for each ref."""
    tips = await blocking(lambda: {_tip_of(ref) for _, ref in refs})
    starts = await blocking(Ids, tips)
    if reader.version.record.origin:
        # A tag can lead to a promised blob.
        absent = await promisor.absent_among(reader.git, reader.view, starts)
        starts = await starts.without(await reader.promised(await blocking(list, absent)))
    command = ("rev-list", "--ancestry-path", f"^{commit.decode()}", "--stdin")
    containing, rest = {commit}, b""
    async with reader.git.stream(reader.view, *command, stdin=starts.lines()) as output:
        async for chunk in output:
            *descendants, rest = (rest + chunk).split(b"\n")
            containing |= tips.intersection(descendants)
    return await blocking(lambda: [(name, ref) for name, ref in refs if _tip_of(ref) in containing])


def _tip_of(ref: Ref) -> bytes:
    return ref.peeled or ref.oid
