"""Lists the backups in a directory, and checks their bytes. Neither needs a cluster."""

from datetime import datetime
from functools import cache

import msgspec

from millpond.cluster.api.models import CapturedRepository
from millpond.cluster.state.records import File
from millpond.tools.backup.directory import BackupDirectory
from millpond.tools.backup.format import Damaged, Failure, Network
from millpond.tools.backup.stores.locations import Location
from millpond.tools.progress import ProgressMeter


class Overview(msgspec.Struct, frozen=True):
    """What listing or checking found out about one backup."""

    backup: int
    state: str
    """`complete`, `incomplete` or `damaged`."""
    cluster_id: str | None = None
    finished_at: datetime | None = None
    repositories: int | None = None
    missed: list[Failure] = []
    faults: list[Failure] = []
    """The damage, by repository. An empty path means the backup's manifest, or its tokens and webhooks."""


def list_backups(path: Location, *, key: str | None = None) -> list[Overview]:
    """Oldest first. Only the manifests are read."""
    with BackupDirectory.for_reading(path, key, locked=False) as directory:
        return [_overview(directory, number) for number in directory.numbers()]


def check_backups(
    path: Location, meter: ProgressMeter | None = None, *, key: str | None = None
) -> list[Overview]:
    """Like `list_backups`, but also read and verify every file that any backup needs, once."""
    meter = meter or ProgressMeter()
    with BackupDirectory.for_reading(path, key) as directory:
        directory.choose(None)

        @cache
        def fault_in(file: File) -> str | None:
            return directory.files.fault_in(file, meter.count)

        @cache
        def faults_under(index: File) -> dict[File, str]:
            """By LFS object. The fault of an index itself is found as any other file's is."""
            files = () if fault_in(index) else (row.file for row in directory.files.lfs_rows(index))
            return {file: fault for file in files if (fault := fault_in(file))}

        def faults_of(network: Network, repository: CapturedRepository) -> list[str]:
            lost, indexes = set(network.lost_lfs), network.lfs_indexes_of(repository)
            found = [fault for fault in map(fault_in, network.files_of(repository)) if fault]
            found += (
                fault for each in indexes for file, fault in faults_under(each).items() if file not in lost
            )
            return list(dict.fromkeys(found))

        def checked(overview: Overview) -> Overview:
            if overview.faults:
                return overview
            manifest, faults = directory.manifest(overview.backup), []
            if manifest.access and (fault := fault_in(manifest.access)):
                faults.append(Failure.of("", Damaged(fault)))
            for file, members in manifest.by_network().items():
                meter.step = f"backup {overview.backup}: {members[0].path}"
                try:
                    network = directory.network(file)
                except Damaged as error:
                    faults += [Failure.of(each.path, error) for each in members]
                else:
                    wanted = {each.id for each in members}
                    for each in (each for each in network.repositories if each.id in wanted):
                        faults += [
                            Failure.of(each.path, Damaged(fault)) for fault in faults_of(network, each)
                        ]
                meter.done += len(members)
            return msgspec.structs.replace(overview, state="damaged", faults=faults) if faults else overview

        overviews = [_overview(directory, number) for number in directory.numbers()]
        meter.total = sum(each.repositories or 0 for each in overviews)
        return list(map(checked, overviews))


def _overview(directory: BackupDirectory, number: int) -> Overview:
    try:
        manifest = directory.manifest(number)
    except Damaged as error:
        return Overview(number, "damaged", faults=[Failure.of("", error)])
    state = "incomplete" if manifest.missed else "complete"
    return Overview(
        number,
        state,
        cluster_id=manifest.cluster_id,
        finished_at=manifest.finished_at,
        repositories=len(manifest.repositories),
        missed=manifest.missed,
    )
