"""Proposes new packs in place of old ones, for every record that has those."""

from collections.abc import Iterable, Sequence

from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import entries as e
from millpond.cluster.state.records import File, Pack, Repository
from millpond.node.consensus.proposer import Proposal
from millpond.node.git.id_tables import commits_in_graph
from millpond.node.git.ids import Ids
from millpond.node.git.packs import NewPack
from millpond.node.git.splitter import Repacked
from millpond.node.storage.files import FileStore, retry_if_replaced


async def send_replacement(
    proposal: Proposal, old: Iterable[Pack], repacked: Repacked, more: Sequence[NewPack] = ()
) -> e.Replacement:
    """Get the new files to a majority."""
    new = await proposal.send_packs_to_majority([*repacked.packs, *more])
    await proposal.send_to_majority(repacked.commit_graph)
    return e.Replacement(tuple(pack.key for pack in old), new, next(iter(repacked.commit_graph), None))


async def graph_without(store: FileStore, record: Repository, dropped: Ids) -> File | None:
    """The record's commit-graph, unless it lists one of these objects."""
    graph = record.commit_graph
    if not (graph and dropped):
        return graph
    with retry_if_replaced():
        listed = await blocking(commits_in_graph, store.path(graph), record.object_format)
    return None if await dropped.among(listed) else graph
