"""The endpoints for tokens and the audit record."""

from datetime import UTC, datetime

from msgspec.structs import replace

from millpond.cluster.api import models
from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.router.access import grants
from millpond.router.access.audit import Audit
from millpond.router.access.authenticator import Authenticator
from millpond.router.catalog import tokens
from millpond.router.catalog.database import Database
from millpond.router.catalog.repositories import MAX_ID
from millpond.router.recovery.monitor import CatalogMonitor
from millpond.router.rest import codec
from millpond.router.rest.endpoint import ApiCall, Endpoint

_LAST_YEAR = 9000


class AccessApi:
    """For cluster admins only. A token's secret is in no response but the one that creates it."""

    def __init__(
        self, database: Database, authenticator: Authenticator, audit: Audit, monitor: CatalogMonitor
    ) -> None:
        self._database = database
        self._authenticator = authenticator
        self._audit = audit
        self._monitor = monitor

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint(
                "POST",
                "/tokens",
                name="create_token",
                summary="Make a token, which is shown only this once",
                handler=self._create,
                needs="cluster",
                response=models.NewToken,
                body=models.CreateToken,
                status=201,
            ),
            Endpoint(
                "GET",
                "/tokens",
                name="list_tokens",
                summary="List the tokens",
                handler=self._list,
                needs="cluster",
                response=models.Page[models.Token],
                paged=True,
            ),
            Endpoint(
                "DELETE",
                "/tokens/{id}",
                name="revoke_token",
                summary="Revoke a token",
                handler=self._revoke,
                needs="cluster",
                catalog="any",
            ),
            Endpoint(
                "GET",
                "/audit",
                name="list_audit_records",
                summary="List what admin calls did or tried, newest first",
                handler=self._records,
                needs="cluster",
                response=models.Page[models.AuditRecord],
                paged=True,
            ),
        ]

    async def _create(self, call: ApiCall[models.CreateToken]) -> models.NewToken:
        request, now = call.body, datetime.now(UTC)
        if request.expires_at and not now < request.expires_at < now.replace(year=_LAST_YEAR, day=1):
            raise InvalidRequest(f"'expires_at' must be in the future, and before the year {_LAST_YEAR}")
        if not request.name.isprintable():
            raise InvalidRequest("a token's name must be one line of text")
        return await self._authenticator.create_token(
            replace(request, repositories=list(map(grants.parse_pattern, request.repositories)))
        )

    async def _list(self, call: ApiCall[None]) -> models.Page[models.Token]:
        paging = codec.Paging.of(call.request)
        last_id = paging.last_id
        async with self._database.connection() as connection:
            return paging.by_id(await tokens.after(connection, last_id, paging.limit + 1))

    async def _revoke(self, call: ApiCall[None]) -> None:
        if (token_id := codec.number(call.parameter("id"), MAX_ID)) is None:
            raise NotFound("there is no such token; give its id, and not the token itself")
        await self._authenticator.revoke(token_id)
        # Before the response, so that no restore can bring the token back unnoticed.
        await self._monitor.publish()

    async def _records(self, call: ApiCall[None]) -> models.Page[models.AuditRecord]:
        paging = codec.Paging.of(call.request)
        return paging.by_id(await self._audit.before(paging.last_id or MAX_ID, paging.limit + 1))
