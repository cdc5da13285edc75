"""Merges the packs of small pushes with no process, mostly before any replica has had to write them."""

from collections.abc import Sequence

from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import entries as e
from millpond.cluster.state.records import File, ObjectFormat, Pack
from millpond.node.consensus.proposer import was_accepted
from millpond.node.context import SetContext
from millpond.node.git.small_packs.encoding import WrittenPack, write_pack
from millpond.node.git.small_packs.hashing import NeedsGit
from millpond.node.git.small_packs.joining import entries_of, joined
from millpond.node.housekeeping.tasks import Task
from millpond.node.storage import disk


class SmallMerger:
    """The caller holds the record's repack lock."""

    def __init__(self, context: SetContext) -> None:
        self._store = context.store
        self._applier = context.applier
        self._proposer = context.proposer

    async def merge(self, repository_id: int, task: Task) -> bool:
        """False if it was not done, and is left to git."""
        async with self._proposer.proposal(None) as proposal:
            record = self._applier.state.repositories.repository(repository_id)
            files = [file for pack in task.packs for file in (pack.data, pack.index)]
            unwritten = {file: data for file in files if (data := self._store.unwritten(file))}
            try:
                if unwritten.keys() >= set(files):
                    pack, contents = self._merged(task.packs, unwritten, record.object_format)
                else:
                    pack, contents = await blocking(self._merged, task.packs, unwritten, record.object_format)
            except (NeedsGit, OSError):
                return False
            await proposal.send_to_majority(contents)
            if self._applier.state.repositories.repository(repository_id).family:
                # It has been forked meanwhile, and shares these packs.
                return False
            replaced = tuple(pack.name for pack in task.packs)
            return was_accepted(
                await proposal.submit(e.Repack(record.id, record.pruned_at, replaced, (pack,)))
            )

    def _merged(
        self, packs: Sequence[Pack], unwritten: dict[File, bytes], object_format: ObjectFormat
    ) -> WrittenPack:
        def read(file: File) -> bytes:
            data = unwritten.get(file) or self._store.path(file).read_bytes()
            if disk.identify(data) != file:
                raise NeedsGit("a stored file is damaged")
            return data

        entries = joined(entries_of(read(pack.data), read(pack.index), object_format) for pack in packs)
        return write_pack(entries, object_format)
