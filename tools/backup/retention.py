"""Drops old backups, and then the files that no backup needs."""

from dataclasses import dataclass, field

from millpond.cluster.state.records import File
from millpond.tools.backup.directory import Directory
from millpond.tools.backup.format import Damaged


@dataclass
class Tidied:
    removed: list[int] = field(default_factory=list)
    bytes_freed: int = 0
    warnings: list[str] = field(default_factory=list)


def tidy(directory: Directory, cluster_id: str, keep: int | None) -> Tidied:
    """Another cluster's backups stay: after a disaster, those of its empty successor must not oust them."""
    tidied, kept = Tidied(), 0
    networks: dict[File, int] = {}
    unreadable: dict[int, Damaged] = {}
    for number in reversed(directory.numbers()):
        try:
            manifest = directory.manifest(number)
        except Damaged as error:
            # It may be another cluster's, and the fault may pass.
            unreadable[number] = error
            continue
        if manifest.cluster_id == cluster_id and keep is not None and kept >= keep:
            directory.forget(number)
            tidied.removed.insert(0, number)
        else:
            kept += manifest.cluster_id == cluster_id and not manifest.missed
            networks |= dict.fromkeys(manifest.by_network(), number)

    live = {file.digest for file in networks}
    for file, number in networks.items():
        try:
            live.update(each.digest for each in directory.network(file).files)
        except Damaged as error:
            unreadable[number] = error
    tidied.warnings = [
        f"no space is freed while backup {number} is damaged, as it may need any file: {error}"
        for number, error in sorted(unreadable.items())
    ]
    if not unreadable:
        tidied.bytes_freed = directory.files.sweep(live)
    return tidied
