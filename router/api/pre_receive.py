"""The endpoints that set and remove a repository's pre-receive check."""

from dataclasses import dataclass

from millpond.cluster.api import models
from millpond.cluster.api.targets import Target
from millpond.cluster.git.remotes import shown_url
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.state.records import SealedPreReceive
from millpond.router.lifecycle.service import RepositoryService
from millpond.router.rest.endpoint import ApiCall, Endpoint


@dataclass(frozen=True)
class PreReceiveApi:
    """For cluster admins only: the nodes will call the URL, and the check binds the repository's admin."""

    secret: ClusterSecret
    repository_service: RepositoryService

    def endpoints(self) -> list[Endpoint]:
        path = "/repositories/{repo}/pre-receive"
        return [
            Endpoint(
                "PUT",
                path,
                name="set_pre_receive",
                summary="Have a URL asked before any of its refs changes. The secret is shown only this once",
                handler=self._set,
                needs="cluster",
                response=models.NewPreReceive,
                body=models.SetPreReceive,
            ),
            Endpoint(
                "DELETE",
                path,
                name="delete_pre_receive",
                summary="Remove its pre-receive check, if it has one",
                handler=self._delete,
                needs="cluster",
            ),
        ]

    async def _set(self, call: ApiCall[models.SetPreReceive]) -> models.NewPreReceive:
        target = Target.parse(call.body.url, call.body.secret)
        sealed = target.seal(self.secret)
        check = SealedPreReceive(shown_url(target.url), sealed, call.body.timeout)
        await self.repository_service.set_pre_receive(call.repository, check)
        return models.NewPreReceive(check.shown_url, check.timeout, target.secret)

    async def _delete(self, call: ApiCall[None]) -> None:
        await self.repository_service.set_pre_receive(call.repository, None)
