"""The rules for replacing packs."""

from msgspec.structs import replace

from millpond.cluster.state import entries as e
from millpond.cluster.state.records import Repository
from millpond.cluster.state.repositories import Change, RepositoryTable, retry_unless


def repack(repositories: RepositoryTable, command: e.Repack) -> list[Change]:
    record = repositories.repository_or_pool(command.repository_id)
    # The new packs omit objects that the other packs and the pool have, so none of those may be pruned.
    retry_unless(record.pruned_at == command.pruned_at)
    retry_unless({pack.name for pack in record.packs}.issuperset(command.replaced))
    # A new pack can have the name of one that it replaces, so the old ones are taken out first.
    kept = (pack for pack in record.packs if pack.name not in command.replaced)
    return [
        Change.of(
            record,
            packs=(*command.added, *kept),
            commit_graph=command.commit_graph or record.commit_graph,
            network=repositories.latest_membership(record),
        )
    ]


def with_replacement(record: Repository, replacement: e.Replacement) -> Repository:
    """The record with the new packs in place of the old, at the same generation."""
    old = [pack for pack in record.packs if pack.key in replacement.old]
    others = [pack for pack in record.packs if pack.key not in replacement.old]
    new, graph = list(replacement.new), record.commit_graph
    if all(pack.is_unreachable for pack in old):
        since = max(pack.created_at for pack in old)
        return replace(record, packs=(*others, *(pack.as_unreachable(since) for pack in new))).normalized()
    # Git uses one bitmap, so only the larger of two base packs stays one.
    if objects := sum(pack.objects for pack in new if pack.kind == "base"):
        if objects < sum(pack.objects for pack in others if pack.kind == "base"):
            new = [pack.as_added() for pack in new]
        else:
            others = [pack.as_added() if pack.kind == "base" else pack for pack in others]
            graph = replacement.commit_graph or graph
    return replace(record, packs=(*new, *others), commit_graph=graph).normalized()


def rewritten(
    repositories: RepositoryTable, record: Repository, contents: e.Contents, **more: object
) -> Change:
    """The change that replaces all of a repository's own packs, and sets `more` fields as well."""
    retry_unless(record.generation == contents.generation)
    fields = {
        "packs": contents.packs,
        "commit_graph": contents.commit_graph,
        "cruft_separated": contents.cruft_separated,
        "pruned_at": record.generation + 1,
        "network": repositories.latest_membership(record),
        "lfs": record.lfs if contents.lfs is None else contents.lfs,
        "lfs_required_until": max(record.lfs_required_until, contents.lfs_required_until),
    }
    return Change.of(record, refs=None, **fields | more)
