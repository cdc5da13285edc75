"""Chooses among the rows of LFS indexes: by the pointers that name them, and by their age."""

import hashlib
from collections.abc import Callable, Collection, Iterable, Sequence

from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import LfsIndex, ObjectFormat, Pack, Repository, joined_lfs
from millpond.node.consensus.proposer import Proposal
from millpond.node.context import SetContext
from millpond.node.git.id_tables import ids_in_indexes
from millpond.node.git.ids import Ids
from millpond.node.git.lfs_search import Pointers
from millpond.node.git.promisor import PromisedBlobs
from millpond.node.lfs.lookup import reading_indexes
from millpond.node.storage import lfs_index
from millpond.node.storage.files import retry_if_replaced
from millpond.node.storage.lfs_index import NewIndex, Row

PUSH_WINDOW = 24 * 3600
"""For this many seconds after an upload or a renewal, its push may still come."""


def pointer_blob(row: Row, object_format: ObjectFormat) -> bytes:
    """The id of the pointer that git-lfs writes for the object."""
    text = b"version https://git-lfs.github.com/spec/v1\noid sha256:%b\nsize %d\n" % (
        row.oid.hex().encode(),
        row.size,
    )
    return hashlib.new(object_format, b"blob %d\0%b" % (len(text), text)).hexdigest().encode()


async def rows_where(
    context: SetContext, record: Repository, indexes: Sequence[LfsIndex], condition: Callable[[Row], bool]
) -> list[Row]:
    """`record` is blamed if an index is damaged."""
    with reading_indexes(context, record):
        return await blocking(lambda: list(filter(condition, context.lfs_store.rows(indexes))))


async def split_by(
    pointers: Pointers, rows: Sequence[Row], object_format: ObjectFormat
) -> tuple[list[Row], list[Row]]:
    """The rows that a pointer names, and the others. A blob that is not loaded yet is known by its id."""

    def split() -> tuple[list[Row], list[Row]]:
        named = {bytes.fromhex(each.oid) for each in pointers.by_blob.values()}
        if pointers.unread:
            by_blob = {pointer_blob(row, object_format): row.oid for row in rows if row.oid not in named}
            named.update(by_blob[blob] for blob in Ids(by_blob) & pointers.unread)
        return [row for row in rows if row.oid in named], [row for row in rows if row.oid not in named]

    return await blocking(split)


async def ids_in(context: SetContext, packs: Collection[Pack], object_format: ObjectFormat) -> Ids:
    """The Git objects that the packs have or promise."""

    def read() -> Ids:
        ids = ids_in_indexes([context.store.path(pack.index) for pack in packs], object_format)
        ids.add(PromisedBlobs(context.store.path(pack.promisor) for pack in packs if pack.promisor))
        return ids

    with retry_if_replaced():
        return await blocking(read)


async def without(
    context: SetContext,
    proposal: Proposal,
    record: Repository,
    indexes: Sequence[LfsIndex],
    dropped: Iterable[Row],
    uncounted: Iterable[Row] = (),
) -> tuple[LfsIndex, ...]:
    """The indexes less some objects, counted afresh and sent to a majority.

    Each is rewritten by itself, so that relatives which drop the same objects go on sharing it.
    """

    def rewrite() -> list[NewIndex]:
        gone, seen, made = {row.oid for row in dropped}, {row.oid for row in uncounted}, []
        for index in sorted(indexes, key=lambda each: (-each.file.size, each.file.digest)):
            rows = [row for row in context.lfs_store.rows([index]) if row.oid not in gone]
            if new := lfs_index.build_sorted(rows, seen):
                made.append(new)
                seen.update(row.oid for row in rows)
        return made

    with reading_indexes(context, record):
        made = await blocking(rewrite)
    # The unchanged ones too, since their owner may merge them away before the entry is applied.
    await proposal.send_to_majority({new.index.file: new.data for new in made})
    return joined_lfs(new.index for new in made)
