"""Reads the settings that the catalog's projection has for the repositories of one storage set."""

from dataclasses import dataclass

import msgspec

from millpond.cluster.rpc.messages import Network
from millpond.cluster.state.records import NO_RULES, Rules
from millpond.router.catalog.database import Connection


@dataclass(frozen=True, kw_only=True)
class SettingsRow:
    """A repository's settings as of `generation`, which its log may have passed since."""

    path: str
    generation: int
    visibility: str
    default_branch: str
    network: Network | None
    quota: int | None
    protected_refs: list[str]
    read_only: bool
    accept_faults: bool = False
    sync_interval: int | None = None
    require_lfs_objects: bool = False
    rules: Rules = NO_RULES
    is_complete: bool
    """Whether the settings from `quota` on are of this generation. If not, ignore them.

    It is false if the row was last written by an older release, or by a correction from the logs.
    """
    may_lag: bool
    """A change was sent to the log and no response came, or the database has just gone back in time."""


async def on_set(connection: Connection, set_id: int) -> dict[int, SettingsRow]:
    """By repository id, without pools."""
    rows = await connection.fetch(
        """
        SELECT repository_id, path, generation, visibility, default_branch, network_id, role,
            quota, protected_refs, read_only, accept_faults, sync_interval, require_lfs_objects, rules,
            (settings_generation = generation) IS TRUE AS is_complete,
            EXISTS (SELECT FROM intents WHERE intents.repository_id = repositories.repository_id)
                OR (SELECT went_back_at IS NOT NULL FROM catalog_state) AS may_lag
        FROM repositories WHERE set_id = $1 AND path IS NOT NULL
        """,
        set_id,
    )
    return {
        row["repository_id"]: SettingsRow(
            path=row["path"],
            generation=row["generation"],
            visibility=row["visibility"],
            default_branch=row["default_branch"],
            network=Network(row["network_id"], row["role"]) if row["role"] else None,
            quota=row["quota"],
            protected_refs=row["protected_refs"] or [],
            read_only=bool(row["read_only"]),
            accept_faults=bool(row["accept_faults"]),
            sync_interval=row["sync_interval"],
            require_lfs_objects=bool(row["require_lfs_objects"]),
            rules=msgspec.json.decode(row["rules"] or "{}", type=Rules),
            is_complete=row["is_complete"],
            may_lag=row["may_lag"],
        )
        for row in rows
    }
