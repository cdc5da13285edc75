"""Drops old backups, and then the files that no backup needs."""

from dataclasses import dataclass, field

from millpond.cluster.state.records import File
from millpond.tools import parallel
from millpond.tools.backup.directory import BackupDirectory
from millpond.tools.backup.format import Damaged


@dataclass
class RetentionResult:
    removed: list[int] = field(default_factory=list)
    bytes_freed: int = 0
    warnings: list[str] = field(default_factory=list)


def apply_retention(directory: BackupDirectory, cluster_id: str, keep: int | None) -> RetentionResult:
    """Keep this cluster's newest `keep` complete backups, and any incomplete ones among them.

    Another cluster's backups always stay. After a disaster, backups of the empty replacement must not push
    out those of the lost cluster. The newest one with tokens stays too, since an older router exports none.
    """
    result, kept, has_access = RetentionResult(), 0, False
    if directory.store.has_readers():
        result.warnings.append(f"nothing is deleted while a restore or a check is reading {directory.path}")
        return result
    live: set[str] = set()
    networks: dict[File, int] = {}
    unreadable: dict[int, Damaged] = {}
    for number in reversed(directory.numbers()):
        try:
            manifest = directory.manifest(number)
        except Damaged as error:
            # Keep it: it may be another cluster's, and the fault may be temporary.
            unreadable[number] = error
            continue
        is_own = manifest.cluster_id == cluster_id
        has_last_access = is_own and manifest.access is not None and not has_access
        has_access |= has_last_access
        if is_own and keep is not None and kept >= keep and not has_last_access:
            directory.delete(number)
            result.removed.insert(0, number)
        else:
            kept += is_own and not manifest.missed
            networks |= dict.fromkeys(manifest.by_network(), number)
            live.update([manifest.access.digest] if manifest.access else [])

    live.update(file.digest for file in networks)
    read: set[File] = set()

    def note_files_of(file: File) -> None:
        try:
            network = directory.network(file)
            live.update([each.digest for each in network.files])
            for index in {
                index for each in network.repositories for index in network.lfs_indexes_of(each)
            } - read:
                live.update([row.oid.hex() for row in directory.files.lfs_rows(index)])
                read.add(index)
        except Damaged as error:
            unreadable[networks[file]] = error

    parallel.for_each(networks, note_files_of, directory.store.transfers)
    result.warnings = [
        f"no space is freed while backup {number} is damaged, as it may need any file: {error}"
        for number, error in sorted(unreadable.items())
    ]
    if not unreadable:
        result.bytes_freed = directory.files.delete_all_but(live)
    return result
