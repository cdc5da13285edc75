"""The endpoints for the issuers of signed tokens."""

from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from millpond.cluster.api import models
from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import Conflict, InvalidRequest, NotFound
from millpond.cluster.security import issuer_keys
from millpond.router.access import grants
from millpond.router.access.authenticator import Authenticator
from millpond.router.catalog import issuers
from millpond.router.catalog.database import Database
from millpond.router.fleet.upgrade import Upgrade
from millpond.router.recovery.monitor import CatalogMonitor
from millpond.router.rest import codec
from millpond.router.rest.endpoint import ApiCall, Endpoint

_MAX_KEYS = 2


@dataclass(frozen=True)
class IssuerApi:
    """For cluster admins only."""

    database: Database
    authenticator: Authenticator
    monitor: CatalogMonitor
    upgrade: Upgrade

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint(
                "POST",
                "/issuers",
                name="create_issuer",
                summary="Accept the tokens that a key signs, up to some access",
                handler=self._create,
                needs="cluster",
                response=models.Issuer,
                body=models.CreateIssuer,
                status=201,
            ),
            Endpoint(
                "GET",
                "/issuers",
                name="list_issuers",
                summary="List the issuers",
                handler=self._list,
                needs="cluster",
                response=models.Page[models.Issuer],
                paged=True,
            ),
            Endpoint(
                "POST",
                "/issuers/{name}/keys",
                name="add_issuer_key",
                summary="Give an issuer a second key, to rotate",
                handler=self._add_key,
                needs="cluster",
                response=models.Issuer,
                body=models.AddKey,
                status=201,
            ),
            Endpoint(
                "DELETE",
                "/issuers/{name}/keys/{key}",
                name="remove_issuer_key",
                summary="Refuse the tokens that one of its two keys has signed",
                handler=self._remove_key,
                needs="cluster",
                catalog="any",
            ),
            # Last, since a name may have slashes.
            Endpoint(
                "DELETE",
                "/issuers/{name}",
                name="delete_issuer",
                summary="Refuse all of an issuer's tokens from now on",
                handler=self._delete,
                needs="cluster",
                catalog="any",
            ),
        ]

    async def _create(self, call: ApiCall[models.CreateIssuer]) -> models.Issuer:
        request = call.body
        require_valid_names(request.name, request.audience)
        request = replace(
            request,
            public_key=issuer_keys.parse(request.public_key).pem,
            repositories=list(map(grants.parse_pattern, request.repositories)),
        )
        # An older router would refuse the tokens, and git would then forget them.
        await self.upgrade.exclude_older_routers()
        async with self.database.transaction() as transaction:
            return await issuers.add(transaction, request)

    async def _list(self, call: ApiCall[None]) -> models.Page[models.Issuer]:
        paging = codec.Paging.of(call.request)
        async with self.database.connection() as connection:
            return paging.by_name({each.name: each for each in await issuers.every(connection)})

    async def _delete(self, call: ApiCall[None]) -> None:
        async with self.database.transaction() as transaction:
            await issuers.remove(transaction, _name(call))
        await self._note_removal()

    async def _add_key(self, call: ApiCall[models.AddKey]) -> models.Issuer:
        new = issuer_keys.parse(call.body.public_key).pem

        def with_it(issuer: models.Issuer) -> list[str]:
            keys = list(dict.fromkeys([*(key.public_key for key in issuer.keys), new]))
            if len(keys) > _MAX_KEYS:
                raise Conflict(
                    f"{quoted(issuer.name)} has two keys; first remove the older, {issuer.keys[0].id}"
                )
            return keys

        async with self.database.transaction() as transaction:
            return await issuers.change_keys(transaction, _name(call), with_it)

    async def _remove_key(self, call: ApiCall[None]) -> None:
        def without_it(issuer: models.Issuer) -> list[str]:
            keys = [key.public_key for key in issuer.keys if key.id != call.parameter("key")]
            if len(keys) == len(issuer.keys):
                raise NotFound(f"{quoted(issuer.name)} has no key {quoted(call.parameter('key'))}")
            if not keys:
                raise Conflict(
                    f"that is the only key of {quoted(issuer.name)}; add another, or delete the issuer"
                )
            return keys

        async with self.database.transaction() as transaction:
            await issuers.change_keys(transaction, _name(call), without_it)
        await self._note_removal()

    async def _note_removal(self) -> None:
        self.authenticator.forget_issuers()
        # Before the response, so that no restore can bring it back unnoticed.
        await self.monitor.publish()


def require_valid_names(name: str, audience: str) -> None:
    if not (name + audience).isprintable() or {".", ".."} & set(name.split("/")):
        raise InvalidRequest("an issuer's name and audience are each one line, such as https://forge.example")


def _name(call: ApiCall[Any]) -> str:
    if not (name := call.parameter("name")).isprintable():
        raise issuers.missing(name)
    return name
