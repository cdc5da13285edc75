"""The ref transactions that lead from a replica's refs on disk to those of a record."""

from collections.abc import Iterable
from dataclasses import dataclass

from millpond.cluster.state import codec
from millpond.cluster.state.records import File, Repository
from millpond.node.git.refs import Ref, RefTable, changes_in
from millpond.node.storage.files import FileStore


@dataclass(frozen=True)
class RefStep:
    """A ref transaction that the disk has yet to take."""

    checksum_before: bytes
    file: File
    inline: bytes | None


def steps_to(record: Repository, refs: RefTable, steps: list[RefStep]) -> list[RefStep] | None:
    """Refs are known by their checksum, so a replay finds its place after a crash at any point."""
    if refs.checksum == record.checksum:
        return []
    for at in reversed(range(len(steps))):
        if steps[at].checksum_before == refs.checksum:
            return steps[at:]
    return None


def changes_of(steps: Iterable[RefStep], store: FileStore) -> dict[bytes, Ref | None]:
    """What they do together. It blocks, and the store must have those that did not come inline."""
    changes: dict[bytes, Ref | None] = {}
    for step in steps:
        changes |= changes_in(codec.decode_updates(step.inline or store.path(step.file).read_bytes()))
    return changes
