"""The endpoint that sets refs back to what they were."""

import math
import time
from dataclasses import dataclass

from msgspec.structs import replace

from millpond.cluster.api import edits as models
from millpond.cluster.api.json_bytes import shown
from millpond.cluster.errors import Forbidden, InvalidRequest
from millpond.cluster.git.ref_patterns import parse_patterns
from millpond.cluster.rpc import edits, events
from millpond.cluster.rpc.signing import CLOCK_TOLERANCE
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.version import UNDO_LEVEL
from millpond.router.api.edits import write
from millpond.router.catalog import repositories
from millpond.router.event_cursors import cursor_in, text_of
from millpond.router.fleet.failover import READ
from millpond.router.fleet.levels import require_level
from millpond.router.proxy.repository_call import RepositoryCall, RepositoryCalls
from millpond.router.rest.endpoint import ApiCall, Endpoint

PUSH_OPTION = b"millpond.rewind"


@dataclass(frozen=True)
class RewindApi:
    """A node reads the earlier values from the feed, and the leader commits them as any ref transaction."""

    repository_calls: RepositoryCalls

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint(
                "POST",
                "/repositories/{repo}/rewind",
                name="rewind_repository",
                summary="Set refs back to what they were at a time or an event, all together or not at all",
                handler=self._rewind,
                needs="admin",
                response=models.Rewound,
                body=models.Rewind,
            )
        ]

    async def _rewind(self, call: ApiCall[models.Rewind]) -> models.Rewound:
        body, row, to = call.body, call.repository, await self._target(call)
        patterns = None if body.refs is None else parse_patterns(body.refs)
        seen = None if body.expected_cursor is None else cursor_in(body.expected_cursor, row.id)
        await require_level(self.repository_calls.fleet, row.set_id, UNDO_LEVEL, "a rewind")
        repository_call = await self.repository_calls.open(call)
        plan = await repository_call.ask(
            READ,
            events.PLAN_REWIND,
            lambda: events.RewindRequest(repository_call.message, to, patterns, seen),
        )
        if plan.commands and not body.dry_run:
            await _commit(call, repository_call, plan)
        return models.Rewound(await blocking(_changes_of, plan), text_of(row.id, plan.end), body.dry_run)

    async def _target(self, call: ApiCall[models.Rewind]) -> events.AtTime | events.AtEvent:
        body, row = call.body, call.repository
        match body.at, body.cursor, body.before:
            case None, str(cursor), None:
                return events.AtEvent(cursor_in(cursor, row.id), is_undone=False)
            case None, None, str(cursor):
                return events.AtEvent(cursor_in(cursor, row.id), is_undone=True)
            case at, None, None if at is not None:
                if at.timestamp() > time.time() + CLOCK_TOLERANCE:
                    raise InvalidRequest(f"{at.isoformat(' ', 'seconds')} is in the future")
                async with self.repository_calls.database.connection() as connection:
                    created_at = await repositories.created_at(connection, row.id)
                return events.AtTime(math.floor(at.timestamp()), int(created_at.timestamp()))
        raise InvalidRequest("a rewind needs exactly one of 'at', 'cursor' and 'before'")


async def _commit(
    call: ApiCall[models.Rewind], repository_call: RepositoryCall, plan: events.RewindPlan
) -> None:
    overrides = call.body.override_protection

    def build_request() -> edits.RefsRequest:
        call.grant.require("admin", repository_call.route.path)
        route = replace(repository_call.message, overrides_protection=overrides)
        return edits.RefsRequest(route, (PUSH_OPTION,), tuple(plan.commands))

    try:
        await write(call, repository_call, edits.UPDATE_REFS, build_request)
    except Forbidden as refusal:
        if overrides or not plan.protected:
            raise
        raise Forbidden(f"{refusal}. To rewind protected refs, set override_protection") from None


def _changes_of(plan: events.RewindPlan) -> list[models.RewoundRef]:
    protected = set(plan.protected)
    return [
        models.RewoundRef(
            *shown(name), old.decode() if old else None, new.decode() if new else None, name in protected
        )
        for name, old, new in plan.commands
    ]
