"""One fetch from an origin: its refs, and a checked pack of the objects that the repository lacks."""

import secrets
from collections.abc import AsyncGenerator, AsyncIterator, Collection, Mapping, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field
from pathlib import Path

from msgspec.structs import replace

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git import refnames
from millpond.cluster.git.push import RefCommand
from millpond.cluster.git.refnames import printable
from millpond.cluster.rpc.imports import LeftOut
from millpond.cluster.rpc.messages import GitLimits
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import Pack
from millpond.node.consensus.space_check import SpaceCheck
from millpond.node.git import promisor
from millpond.node.git.command import Git
from millpond.node.git.fault_check import FoundFaults
from millpond.node.git.http_client import OriginClient
from millpond.node.git.id_tables import ids_in_indexes
from millpond.node.git.ids import Ids
from millpond.node.git.origin.refs import OriginRefs
from millpond.node.git.packs import NewPack
from millpond.node.git.partial_quarantine import PartialQuarantine
from millpond.node.git.promisor import PromisedBlobs
from millpond.node.git.quarantine import BadPack, Quarantine, Tip
from millpond.node.git.refs import RefTable
from millpond.node.imports.dumb_fetch import DumbFetch
from millpond.node.imports.left_out import detached_head
from millpond.node.imports.long_operations import ProgressMeter
from millpond.node.replicas.applier import Version
from millpond.node.writes.pack_limits import ObjectSizes, within_limits
from millpond.node.writes.ref_plan import plan_push, refusals_in

_MAX_TIPS_OFFERED, _ANCESTORS_OFFERED = 20_000, 2000
# Stock `git http-backend` takes requests of up to 10 MiB.
_WANTS_AT_A_TIME = 100_000


@dataclass(frozen=True)
class FetchSource:
    """The refs of an import's source. Their objects are in the view."""

    head: bytes
    refs: RefTable
    tips: Mapping[bytes, Tip]
    left_out: list[LeftOut]
    quarantine: Quarantine
    view: Path
    has_known_tip: bool = False

    @property
    def tip(self) -> bytes | None:
        """That of the default branch."""
        return ref.oid if (ref := self.refs.get(self.head)) else None


@dataclass(frozen=True)
class Fetch:
    """Applies the limits of a push to what the origin sends, and reports its progress to `meter`."""

    git: Git
    space_check: SpaceCheck
    client: OriginClient
    filter_spec: str | None
    limits: GitLimits
    meter: ProgressMeter
    accept_faults: bool = False
    faults: FoundFaults = field(default_factory=FoundFaults)
    """Those of all the packs fetched so far."""

    async def into(
        self, view: Path, known: Collection[bytes] = (), packs: Collection[Pack] = ()
    ) -> tuple[FetchSource, list[NewPack]]:
        """`view` is a writable one with these `packs`, and `known` are tips that it may have."""
        if self.filter_spec:
            self.client.require_filters()
        self.meter.step = "listing the origin's refs"
        origin_refs = await self.client.list_refs(self.limits.max_refs_per_push)
        tips = await blocking(
            lambda: {oid for name, oid in origin_refs.refs.items() if not refnames.fault_in(name)}
        )
        wants = await blocking(list, await promisor.absent_among(self.git, view, await blocking(Ids, tips)))
        new, had = list[NewPack](), {*known, *tips.difference(wants)}
        try:
            for at in range(0, len(wants), _WANTS_AT_A_TIME):
                batch = wants[at : at + _WANTS_AT_A_TIME]
                new += await self._fetch_pack(
                    view, batch, await self._haves(view, {*had, *wants[:at]}), packs
                )
        except BadPack as fault:
            raise InvalidRequest(str(self.client.failure(f"sent a pack that is refused: {fault}"))) from None
        quarantine = Quarantine(self.git, view / "no-quarantine", self.client.object_format)
        found = await quarantine.find_tips(view, tips)
        if found.keys() != tips:
            raise self.client.failure("did not send all that its refs point at")
        head, refs, left_out = await blocking(_storable, origin_refs, found)
        left_out[:0] = await detached_head(self.git, view, origin_refs.head_oid, refs)
        if self.client.credentials_were_refused:
            left_out.insert(0, LeftOut("*", "the origin refused the credentials, so it may hide some refs"))
        return FetchSource(head, refs, found, left_out, quarantine, view, len(wants) < len(tips)), new

    async def ids_in(self, packs: Sequence[NewPack]) -> Ids:
        indexes = [new.sources[new.pack.index] for new in packs]
        return await blocking(ids_in_indexes, indexes, self.client.object_format)

    async def _fetch_pack(
        self, view: Path, wants: Sequence[bytes], haves: Sequence[bytes], packs: Collection[Pack]
    ) -> list[NewPack]:
        """Fetch and check the wanted objects, and link their packs into the view."""
        kind, taken = PartialQuarantine if self.filter_spec else Quarantine, []
        folder = view / f"fetched-{secrets.token_hex(4)}"
        quarantine = kind(self.git, folder, self.client.object_format, accept_faults=self.accept_faults)
        async with aclosing(self._pack(view, wants, haves)) as pack:
            await quarantine.receive(view, self._metered(pack))
        new = quarantine.received
        if isinstance(quarantine, PartialQuarantine):
            # The origin takes it that a commit which we have came with its blobs. A ref may name one.
            named = [*wants, *await quarantine.tagged(view)]
            if haves and (blobs := await blocking(list, await quarantine.absent_among(view, named))):
                taken = await self._fetch_pack(view, blobs, (), packs)
            if new:
                absent = await quarantine.absent(view, wants)
                await quarantine.check_without(view, absent)
                fresh = await blocking(PromisedBlobs.of(view, packs).leave_out, absent)
                new = await blocking(promisor.as_promisor_pack, new, fresh)
        self.faults.add(quarantine.faults.all)
        if new is None:
            return taken
        await blocking(new.link_into, view / "objects/pack")
        return [*taken, new]

    def _pack(
        self, view: Path, wants: Sequence[bytes], haves: Sequence[bytes]
    ) -> AsyncGenerator[bytes, None]:
        if not self.client.is_dumb:
            return self.client.pack(wants, haves, self.filter_spec)
        limit = self.limits.max_object_size
        return DumbFetch(self.git, self.space_check, self.client, view, limit, self.meter).pack(wants, haves)

    async def _haves(self, view: Path, tips: set[bytes]) -> list[bytes]:
        """The tips, and their recent ancestors in case the origin has forgotten a tip that it rewrote."""
        absent = await promisor.absent_among(self.git, view, await blocking(Ids, tips))
        if not (present := await blocking(lambda: list(tips.difference(absent)))):
            return []
        walk = ("rev-list", f"--max-count={_ANCESTORS_OFFERED}", "--stdin")
        recent = await self.git.run(view, *walk, stdin=b"".join(oid + b"\n" for oid in present))
        return list(dict.fromkeys([*recent.split(), *present[:_MAX_TIPS_OFFERED]]))

    async def _metered(self, pack: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        meter = self.meter
        sizes = ObjectSizes(self.limits.max_object_size, self.client.object_format)
        meter.step = "receiving objects"
        async for chunk in self.space_check.while_there_is_room(
            within_limits(_in_large_chunks(pack), sizes, None, "")
        ):
            meter.bytes_done += len(chunk)
            meter.items_done, meter.items_total = sizes.seen, sizes.expected
            yield chunk
        meter.step = "checking objects"


def promisor_packs_only(version: Version) -> Version:
    """What came from the origin. Promisor packs must never depend on other objects, which can be pruned."""
    record, pool = (
        each and replace(each, packs=each.promisor_packs, commit_graph=None)
        for each in (version.record, version.pool)
    )
    assert record is not None
    return Version(record, RefTable(), pool)


async def _in_large_chunks(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """Each chunk costs a switch to a thread, and an origin may send only 8 KiB at a time."""
    pending = bytearray()
    async for chunk in chunks:
        pending += chunk
        if len(pending) >= 128 * 1024:
            yield bytes(pending)
            pending.clear()
    yield bytes(pending)


def _storable(origin_refs: OriginRefs, tips: Mapping[bytes, Tip]) -> tuple[bytes, RefTable, list[LeftOut]]:
    """The default branch, the refs that can be stored, and those that a push would refuse."""
    commands = [RefCommand(name, None, oid) for name, oid in origin_refs.refs.items()]
    head = origin_refs.default_branch
    plan = plan_push(RefTable(), head, commands, tips, atomic=False)
    refused = zip(commands, refusals_in(plan.outcome, len(commands)), strict=True)
    left_out = [LeftOut(printable(command.name), reason) for command, reason in refused if reason]
    return plan.head if plan.updates else head, plan.refs, left_out
