"""The endpoints for tokens, their SSH keys, and the audit record."""

from datetime import UTC, datetime
from typing import Any

from msgspec.structs import replace

from millpond.cluster.api import models
from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.cluster.git import ref_patterns
from millpond.cluster.security import ssh_keys
from millpond.router.access import grants
from millpond.router.access.audit import Audit
from millpond.router.access.authenticator import Authenticator
from millpond.router.catalog import tokens
from millpond.router.catalog.database import Database
from millpond.router.catalog.repositories import MAX_ID
from millpond.router.fleet.upgrade import Upgrade
from millpond.router.recovery.monitor import CatalogMonitor
from millpond.router.rest import codec
from millpond.router.rest.endpoint import ApiCall, Endpoint

_LAST_YEAR = 9000


class AccessApi:
    """For cluster admins only. A token's secret is in no response but the one that creates it."""

    def __init__(
        self,
        database: Database,
        authenticator: Authenticator,
        audit: Audit,
        monitor: CatalogMonitor,
        upgrade: Upgrade,
    ) -> None:
        self._upgrade = upgrade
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
                "POST",
                "/tokens/{id}/keys",
                name="add_key",
                summary="Let an SSH key do what a token may",
                handler=self._add_key,
                needs="cluster",
                response=models.SshKey,
                body=models.AddKey,
                status=201,
            ),
            Endpoint(
                "GET",
                "/tokens/{id}/keys",
                name="list_keys",
                summary="List a token's SSH keys",
                handler=self._keys,
                needs="cluster",
                response=models.Page[models.SshKey],
                paged=True,
            ),
            Endpoint(
                "DELETE",
                "/tokens/{id}/keys/{key}",
                name="remove_key",
                summary="Remove an SSH key from a token",
                handler=self._remove_key,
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
        request = replace(request, repositories=list(map(grants.parse_pattern, request.repositories)))
        if request.refs is not None:
            request = replace(request, refs=list(ref_patterns.parse_patterns(request.refs)))
            # An older router would let the token write every ref.
            await self._upgrade.exclude_older_routers()
        return await self._authenticator.create_token(request)

    async def _list(self, call: ApiCall[None]) -> models.Page[models.Token]:
        paging = codec.Paging.of(call.request)
        last_id = paging.last_id
        async with self._database.connection() as connection:
            return paging.by_id(await tokens.after(connection, last_id, paging.limit + 1))

    async def _revoke(self, call: ApiCall[None]) -> None:
        await self._authenticator.revoke(_token_id(call))
        # Before the response, so that no restore can bring the token back unnoticed.
        await self._monitor.publish()

    async def _add_key(self, call: ApiCall[models.AddKey]) -> models.SshKey:
        token_id, key = _token_id(call), ssh_keys.parse(call.body.public_key)
        async with self._database.transaction() as transaction:
            return await tokens.add_key(transaction, token_id, key)

    async def _keys(self, call: ApiCall[None]) -> models.Page[models.SshKey]:
        paging, token_id = codec.Paging.of(call.request), _token_id(call)
        last_id = paging.last_id
        async with self._database.connection() as connection:
            return paging.by_id(await tokens.keys_after(connection, token_id, last_id, paging.limit + 1))

    async def _remove_key(self, call: ApiCall[None]) -> None:
        token_id, key_id = _token_id(call), codec.number(call.parameter("key"), MAX_ID)
        async with self._database.transaction() as transaction:
            if key_id is None or not await tokens.remove_key(transaction, token_id, key_id):
                raise NotFound(f"token {token_id} has no such key; give the key's id")
        self._authenticator.forget_token(token_id)
        await self._monitor.publish()

    async def _records(self, call: ApiCall[None]) -> models.Page[models.AuditRecord]:
        paging = codec.Paging.of(call.request)
        return paging.by_id(await self._audit.before(paging.last_id or MAX_ID, paging.limit + 1))


def _token_id(call: ApiCall[Any]) -> int:
    if (token_id := codec.number(call.parameter("id"), MAX_ID)) is None:
        raise NotFound("there is no such token; give its id, and not the token itself")
    return token_id
