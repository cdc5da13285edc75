"""The rules for replacing packs."""

from millpond.cluster.errors import NotFound
from millpond.cluster.state import entries as e
from millpond.cluster.state.records import Repository
from millpond.cluster.state.repositories import Change, RepositoryTable, retry_unless


def repack(repositories: RepositoryTable, command: e.Repack) -> list[Change]:
    record = repositories.records.get(command.repository_id)
    if record is None:
        raise NotFound(f"repository {command.repository_id} does not exist")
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
    }
    return Change.of(record, refs=None, **fields | more)
