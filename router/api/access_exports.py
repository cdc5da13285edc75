"""The endpoints that carry tokens, SSH keys, issuers and webhooks into a backup and out of it."""

import dataclasses
from dataclasses import dataclass
from datetime import UTC, datetime

from msgspec.structs import replace

from millpond.cluster.api import models
from millpond.cluster.api.paths import quoted
from millpond.cluster.api.targets import Target
from millpond.cluster.errors import Conflict, InvalidRequest, NotFound
from millpond.cluster.git import ref_patterns
from millpond.cluster.git.remotes import shown_url
from millpond.cluster.security import issuer_keys, ssh_keys
from millpond.router.access import grants
from millpond.router.api.issuers import require_valid_names
from millpond.router.catalog import issuers, tokens, webhooks
from millpond.router.catalog.database import Connection, Database
from millpond.router.events import feed
from millpond.router.events.dispatcher import WebhookDispatcher
from millpond.router.fleet.upgrade import Upgrade
from millpond.router.proxy.repository_call import RepositoryCalls
from millpond.router.rest.authorize import find
from millpond.router.rest.endpoint import ApiCall, Endpoint

_YEARS = range(1970, 9001)


@dataclass(frozen=True)
class AccessExportApi:
    """For cluster admins only. An import only adds, so it can be repeated."""

    database: Database
    repository_calls: RepositoryCalls
    dispatcher: WebhookDispatcher
    upgrade: Upgrade

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint(
                "POST",
                "/access/export",
                name="export_access",
                summary="Get the tokens' digests, SSH keys, issuers, and webhooks with their secrets",
                handler=self._export,
                needs="cluster",
                response=models.AccessExport,
            ),
            Endpoint(
                "POST",
                "/access/import",
                name="import_access",
                summary="Add the tokens, SSH keys, issuers and webhooks of an export that the cluster lacks",
                handler=self._import,
                needs="cluster",
                response=models.AccessImported,
                body=models.ImportAccess,
            ),
        ]

    async def _export(self, _: ApiCall[None]) -> models.AccessExport:
        async with self.database.connection() as connection:
            all_tokens, all_issuers = await tokens.export(connection), await issuers.every(connection)
            sealed = await webhooks.export(connection)
        export = models.AccessExport(all_tokens, [], [], [])
        for each in sorted(all_issuers, key=lambda issuer: issuer.name):
            keys = [key.public_key for key in each.keys]
            export.issuers.append(
                models.ExportedIssuer(each.name, each.repositories, each.access, each.audience, keys)
            )
        for webhook_id, repository_id, data in sealed:
            if target := self._unseal(data):
                export.webhooks.append(
                    models.ExportedWebhook(repository_id, target.url, target.secret, target.credentials)
                )
            else:
                export.notes.append(
                    f"webhook {webhook_id} is left out, as an earlier cluster secret sealed it"
                )
        return export

    async def _import(self, call: ApiCall[models.ImportAccess]) -> models.AccessImported:
        """Tokens and issuers are all checked before any is added. A webhook that fails is only noted."""
        request, now = call.body, datetime.now(UTC)
        new_tokens = [(_checked_token(each), list(map(ssh_keys.parse, each.keys))) for each in request.tokens]
        new_issuers = list(map(_checked_issuer, request.issuers))
        # As when they are first made: an older router would ignore the refs, and refuse signed tokens.
        if new_issuers or any(each.refs is not None for each in request.tokens):
            await self.upgrade.exclude_older_routers()
        notes: list[str] = []
        token_count = key_count = issuer_count = webhook_count = 0
        async with self.database.transaction() as transaction:
            for token, keys in new_tokens:
                is_live = token.expires_at is None or token.expires_at > now
                if is_live and (token_id := await tokens.add_if_absent(transaction, token)):
                    token_count += 1
                    key_count += await _add_keys(transaction, token_id, keys, notes)
            for issuer in new_issuers:
                issuer_count += await issuers.add_if_absent(transaction, issuer)
        for each in request.webhooks:
            try:
                target = replace(Target.parse(each.url, each.secret), credentials=each.credentials)
                webhook_count += await self._add_webhook(call, each.repository, target)
            except (Conflict, InvalidRequest, NotFound) as error:
                notes.append(f"a webhook of repository {each.repository} is left out: {error}")
        self.dispatcher.wake()
        return models.AccessImported(token_count, key_count, issuer_count, webhook_count, notes)

    async def _add_webhook(
        self, call: ApiCall[models.ImportAccess], repository_id: int, target: Target
    ) -> bool:
        row = await find(self.database, str(repository_id), call.grant)
        after = await feed.end_of(await self.repository_calls.open(dataclasses.replace(call, found=row)))
        sealed = target.seal(self.dispatcher.secret)
        async with self.database.transaction() as transaction:
            if target in map(self._unseal, await webhooks.lock_targets(transaction, row.id)):
                return False
            await webhooks.add(transaction, row.id, sealed, shown_url(target.url), after)
        return True

    def _unseal(self, sealed: bytes) -> Target | None:
        return Target.unseal(self.dispatcher.secret, sealed)


async def _add_keys(
    transaction: Connection, token_id: int, keys: list[ssh_keys.SshPublicKey], notes: list[str]
) -> int:
    added = 0
    for key in keys:
        try:
            await tokens.add_key(transaction, token_id, key)
            added += 1
        except Conflict as error:
            notes.append(f"token {token_id} is without one of its SSH keys: {error}")
    return added


def _checked_token(token: models.ExportedToken) -> models.ExportedToken:
    if not token.name.isprintable():
        raise InvalidRequest("a token's name must be one line of text")
    if any(each and each.year not in _YEARS for each in (token.created_at, token.expires_at)):
        raise InvalidRequest(
            f"token {quoted(token.name)} has a date before {_YEARS[0]} or after {_YEARS[-1]}"
        )
    return replace(
        token,
        repositories=list(map(grants.parse_pattern, token.repositories)),
        refs=None if token.refs is None else list(ref_patterns.parse_patterns(token.refs)),
    )


def _checked_issuer(issuer: models.ExportedIssuer) -> models.ExportedIssuer:
    require_valid_names(issuer.name, issuer.audience)
    return replace(
        issuer,
        repositories=list(map(grants.parse_pattern, issuer.repositories)),
        public_keys=[issuer_keys.parse(each).pem for each in issuer.public_keys],
    )
