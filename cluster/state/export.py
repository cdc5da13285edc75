"""What a repository holds, apart from where it is. It is described so on its way out and on its way in."""

from millpond.cluster.state.records import File, Pack, Record, Repository, Tracking


class Objects(Record, frozen=True):
    """The object database of one repository or pool."""

    packs: tuple[Pack, ...] = ()
    commit_graph: File | None = None
    tracking: Tracking | None = None

    @classmethod
    def of(cls, record: Repository) -> "Objects":
        return cls(record.packs, record.commit_graph, record.tracking)

    @property
    def files(self) -> list[File]:
        others = filter(None, (self.commit_graph, self.tracking.refs if self.tracking else None))
        return [*(file for pack in self.packs for file in pack.files.values()), *others]


class RepositoryExport(Record, frozen=True):
    head: bytes
    """The full name of the default branch."""
    refs: File
    """In the format of Git's packed-refs."""
    objects: Objects
    pool: Objects | None = None
    """For the first member of a network, or what is to be added to an imported pool."""

    @property
    def files(self) -> list[File]:
        return list(dict.fromkeys([*self.stored_files, self.refs]))

    @property
    def stored_files(self) -> list[File]:
        """Those that a repository keeps as they are."""
        return [*(self.pool.files if self.pool else ()), *self.objects.files]
