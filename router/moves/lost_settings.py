"""Which settings a revival from one survivor undoes, as far as the catalog and the other survivors know."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from millpond.cluster.api.models import LostSetting
from millpond.cluster.rpc.messages import Network, Summary
from millpond.router.catalog.database import Connection

Settings = Mapping[str, str]
"""In words, by the API's name for each."""


@dataclass(frozen=True)
class ProjectedSettings:
    """What the catalog knows of a repository. Every change through the API raises its generation."""

    path: str
    generation: int
    settings: Settings
    is_complete: bool
    """False if the row was last written by an older release, or by a correction from the logs."""
    may_lag: bool
    """A change was sent to its log and no answer came, or the database has just gone back in time."""


@dataclass(frozen=True)
class Losses:
    settings: list[LostSetting]
    unknown: bool


async def mirrored(connection: Connection, set_id: int) -> dict[int, ProjectedSettings]:
    rows = await connection.fetch(
        """
        SELECT repository_id, path, generation, visibility, default_branch, network_id, role,
            quota, protected_refs, read_only, (settings_generation = generation) IS TRUE AS is_complete,
            EXISTS (SELECT FROM intents WHERE intents.repository_id = repositories.repository_id)
                OR (SELECT went_back_at IS NOT NULL FROM catalog_state) AS may_lag
        FROM repositories WHERE set_id = $1 AND path IS NOT NULL
        """,
        set_id,
    )
    found = {}
    for row in rows:
        network = Network(row["network_id"], row["role"]) if row["role"] else None
        settings = _basics(row["path"], row["visibility"], row["default_branch"], network)
        if row["is_complete"]:
            settings |= _limits(row["quota"], row["protected_refs"], row["read_only"])
        found[row["repository_id"]] = ProjectedSettings(
            row["path"], row["generation"], settings, row["is_complete"], row["may_lag"]
        )
    return found


def losses(kept: Summary, listed: ProjectedSettings, others: Iterable[Summary]) -> Losses:
    """`kept` is the survivor's record, before or after the revival. `others` are those of other survivors."""
    revived = _settings_of(kept) | {"path": listed.path}
    if listed.settings["visibility"] == "private":
        revived["visibility"] = "private"
    versions = [
        (listed.generation, listed.settings),
        *((each.generation, _settings_of(each)) for each in others),
    ]
    latest = dict(revived)
    for generation, settings in sorted(versions, key=lambda version: version[0]):
        if generation > kept.generation:
            latest |= settings
    newest_record = max((generation for generation, _ in versions[1:]), default=0)
    has_gap = not listed.is_complete and listed.generation > max(kept.generation, newest_record)
    lost = [
        LostSetting(listed.path, name, latest[name], now)
        for name, now in revived.items()
        if latest[name] != now
    ]
    return Losses(lost, has_gap or listed.may_lag)


def _settings_of(summary: Summary) -> dict[str, str]:
    basics = _basics(summary.path or "", summary.visibility, summary.default_branch, summary.network)
    return basics | _limits(summary.quota, summary.protection.refs, summary.protection.read_only)


def _basics(path: str, visibility: str, default_branch: str, network: Network | None) -> dict[str, str]:
    return {
        "path": path,
        "visibility": visibility,
        "default_branch": default_branch,
        "network": f"{network.id} ({network.role})" if network else "none",
    }


def _limits(quota: int | None, protected_refs: Iterable[str], read_only: bool) -> dict[str, str]:
    return {
        "quota": f"{quota} bytes" if quota else "none",
        "protected_refs": ", ".join(protected_refs) or "none",
        "read_only": "true" if read_only else "false",
    }
