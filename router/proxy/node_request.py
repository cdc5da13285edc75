"""The part of an RPC request that tells a node which repository is meant, and who is asking."""

from millpond.cluster.rpc.messages import GitLimits, GitRequest
from millpond.router.access.grants import Grant
from millpond.router.catalog.repositories import CatalogRow


def request_for(
    route: CatalogRow,
    grant: Grant,
    request_id: str,
    limits: GitLimits,
    protocol: str = "",
    *,
    is_api_call: bool = False,
) -> GitRequest:
    may_read = grant.allows("read", route.path)
    return GitRequest(
        set_id=route.set_id,
        repository_id=route.id,
        epoch=route.epoch,
        path=route.path,
        anonymous=not may_read,
        request_id=request_id,
        actor=grant.actor,
        protocol=protocol,
        limits=limits,
        is_admin_call=is_api_call and grant.allows("admin", route.path),
        writable_refs=grant.refs,
        incoming=grant.incoming if may_read else None,
    )
