"""Decides what a restore brings back from a backup, and which networks must follow one another."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress

from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.cluster.state.records import File
from millpond.tools.backup.directory import BackupDirectory
from millpond.tools.backup.format import Damaged, Failure, Manifest, ManifestEntry


def require_one_cluster(directory: BackupDirectory, cluster_id: str) -> None:
    """After a disaster, the newest backup may be of the empty cluster that replaced the lost one."""
    newest: dict[str, str] = {}
    for number in directory.numbers():
        with suppress(Damaged):
            manifest = directory.manifest(number)
            newest[manifest.cluster_id] = f"{number} (repositories: {len(manifest.repositories)})"
    if newest.keys() - {cluster_id}:
        raise InvalidRequest(
            f"{directory.path} has backups of {len(newest)} clusters, so choose one with --backup. "
            f"The newest of each are {', '.join(newest.values())}"
        )


def find_all(
    directory: BackupDirectory, manifest: Manifest, number: int, names: Sequence[str]
) -> list[ManifestEntry]:
    """Each once. If the backup lacks any, the error names the newest backup that has it."""
    known = _by_name(manifest)
    if not (lacking := [name for name in dict.fromkeys(names) if _folded(name) not in known]):
        return list(dict.fromkeys(known[_folded(name)] for name in names))
    advice: dict[str, str] = {}
    for other in reversed(directory.numbers()):
        with suppress(Damaged):
            if other != number and len(advice) < len(lacking):
                there = directory.manifest(other)
                held, date = _by_name(there), f"{there.finished_at:%Y-%m-%d %H:%M} UTC"
                whose = "" if there.cluster_id == manifest.cluster_id else ", of another cluster"
                text = f"the newest that has it is backup {other} ({date}{whose}), so add --backup {other}"
                advice = {name: text for name in lacking if _folded(name) in held} | advice
    missed = {each.path.lower(): each for each in manifest.missed}

    def explain(name: str) -> str:
        failure = missed.get(_folded(name))
        cause = f"missed '{name}' ({failure.message})" if failure else f"has no repository '{name}'"
        return f"backup {number} {cause}; {advice.get(name, 'no other backup has it')}"

    raise NotFound(". ".join(map(explain, lacking)))


def missed_error(failure: Failure, number: int) -> NotFound:
    return NotFound(f"backup {number} missed it, so try an earlier one with --backup ({failure.message})")


def related(ties: Mapping[File, Iterable[Hashable]]) -> list[list[File]]:
    """Group the networks that have a tie in common, even through others. Their order is kept."""
    parents: dict[Hashable, Hashable] = {}

    def root(key: Hashable) -> Hashable:
        while (parent := parents.setdefault(key, key)) != key:
            parents[key] = parents[parent]
            key = parent
        return key

    for network, keys in ties.items():
        for key in keys:
            parents[root(network)] = root(key)
    groups: dict[Hashable, list[File]] = {}
    for network in ties:
        groups.setdefault(root(network), []).append(network)
    return list(groups.values())


def _by_name(manifest: Manifest) -> dict[str, ManifestEntry]:
    return {name: each for each in manifest.repositories for name in (each.path.lower(), str(each.id))}


def _folded(name: str) -> str:
    return name.lower().removesuffix(".git")
