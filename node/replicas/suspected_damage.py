"""The replicas on which git has failed in a way that suggests damage. The scrubber checks them next."""

from collections.abc import Iterator
from contextlib import contextmanager

from millpond.cluster.errors import ReplicaBehind
from millpond.cluster.state.records import Repository
from millpond.node.git.command import GitFailed, Unreadable


class Suspects:
    """A suspect keeps serving. Only the scrubber's check can mark it damaged."""

    def __init__(self, node: str) -> None:
        self._node = node
        self.repository_ids: set[int] = set()

    def report(self, record: Repository) -> ReplicaBehind:
        """Return the error to raise, which makes the router try another replica."""
        self.repository_ids.add(record.id)
        return ReplicaBehind(f"{self._node} is checking its copy of {record.label}")

    @contextmanager
    def reporting(self, *records: Repository) -> Iterator[None]:
        """Report all of these if the block fails with a sign of damage."""
        try:
            yield
        except (GitFailed, Unreadable) as fault:
            if isinstance(fault, GitFailed) and not fault.suggests_damage:
                raise
            errors = [self.report(record) for record in records]
            raise errors[0] from None
