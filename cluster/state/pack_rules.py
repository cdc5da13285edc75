"""The rules for replacing packs."""

from millpond.cluster.errors import NotFound
from millpond.cluster.state import entries as e
from millpond.cluster.state.catalog import Catalog, Change, require
from millpond.cluster.state.records import Repository


def repack(catalog: Catalog, command: e.Repack) -> list[Change]:
    record = catalog.records.get(command.repository_id)
    if record is None:
        raise NotFound(f"repository {command.repository_id} does not exist")
    # The new packs leave out what the other packs and the pool hold, so none of that may have gone.
    require(record.pruned_at == command.pruned_at)
    require({pack.name for pack in record.packs}.issuperset(command.replaced))
    # A new pack can have the name of one that it replaces, so the old ones are taken out first.
    kept = (pack for pack in record.packs if pack.name not in command.replaced)
    return [
        Change.of(
            record,
            packs=(*command.added, *kept),
            commit_graph=command.commit_graph or record.commit_graph,
            network=catalog.latest_membership(record),
        )
    ]


def rewritten(catalog: Catalog, record: Repository, contents: e.Contents, **more: object) -> Change:
    require(record.generation == contents.generation)
    fields = {
        "packs": contents.packs,
        "commit_graph": contents.commit_graph,
        "sorted_out": contents.sorted_out,
        "pruned_at": record.generation + 1,
        "network": catalog.latest_membership(record),
    }
    return Change.of(record, refs=None, **fields | more)
