"""What a repository holds, apart from where it is. It is described so on its way out and on its way in."""

from millpond.cluster.state.records import File, Pack, Record, Repository


class Objects(Record, frozen=True):
    """The object database of one repository or pool."""

    packs: tuple[Pack, ...] = ()
    commit_graph: File | None = None

    @classmethod
    def of(cls, record: Repository) -> "Objects":
        return cls(record.packs, record.commit_graph)

    @property
    def files(self) -> list[File]:
        graph = [self.commit_graph] if self.commit_graph else []
        return [*(file for pack in self.packs for file in pack.files.values()), *graph]


class Consignment(Record, frozen=True):
    head: bytes
    """The full name of the default branch."""
    refs: File
    """In the format of Git's packed-refs."""
    objects: Objects
    pool: Objects | None = None
    """For the first member of a network."""

    @property
    def files(self) -> list[File]:
        pooled = self.pool.files if self.pool else []
        return list(dict.fromkeys([*pooled, *self.objects.files, self.refs]))
