"""A repository's contents apart from its placement, as backups, restores and imports describe them."""

from millpond.cluster.state.records import File, LfsIndex, Pack, Record, Repository, Tracking


class Objects(Record, frozen=True):
    """The object database of one repository or pool."""

    packs: tuple[Pack, ...] = ()
    commit_graph: File | None = None
    tracking: Tracking | None = None
    lfs: tuple[LfsIndex, ...] = ()

    @classmethod
    def of(cls, record: Repository) -> "Objects":
        return cls(record.packs, record.commit_graph, record.tracking, record.lfs)

    @property
    def files(self) -> list[File]:
        """With the LFS indexes, but without the objects that those list."""
        others = [*filter(None, (self.commit_graph, self.tracking.refs if self.tracking else None))]
        others += (index.file for index in self.lfs)
        return [*(file for pack in self.packs for file in pack.files.values()), *others]


class RepositoryExport(Record, frozen=True):
    head: bytes
    """The full name of the default branch."""
    refs: File
    """In the format of Git's packed-refs."""
    objects: Objects
    pool: Objects | None = None
    """A new pool, for the first member of a network. Or the packs to add to an imported pool."""
    borrowed_lfs: tuple[LfsIndex, ...] = ()
    """For joining a pool that exists. Where the pool lacks one of these objects, the repository lists it."""

    @property
    def files(self) -> list[File]:
        return list(
            dict.fromkeys([*self.stored_files, self.refs, *(each.file for each in self.borrowed_lfs)])
        )

    @property
    def stored_files(self) -> list[File]:
        """The files that a repository stores unchanged, which is all but the refs and `borrowed_lfs`."""
        return [*(self.pool.files if self.pool else ()), *self.objects.files]

    @property
    def packs(self) -> tuple[Pack, ...]:
        return (*(self.pool.packs if self.pool else ()), *self.objects.packs)
