"""Which settings a revival from one survivor undoes, as far as the catalog and the other survivors know."""

from collections.abc import Iterable
from dataclasses import dataclass

import msgspec

from millpond.cluster.api.models import LostSetting
from millpond.cluster.rpc.messages import Network, Summary
from millpond.cluster.state import trash
from millpond.cluster.state.records import Rules, StoredPushRules
from millpond.router.catalog.repository_settings import SettingsRow


@dataclass(frozen=True)
class Losses:
    settings: list[LostSetting]
    unknown: bool
    """More may be lost than `settings` lists."""


def losses(kept: Summary, row: SettingsRow, others: Iterable[Summary], blocks: int = 0) -> Losses:
    """`kept` is the survivor's record, before or after the revival. `others` are those of other survivors.

    Versions are ordered by generation, which every change through the API raises. `blocks` is the number of
    objects that the catalog knows to have been purged from it.
    """
    revived = _settings_of(kept) | {"path": trash.label(row.path)}
    if row.visibility == "private":
        revived["visibility"] = "private"
    versions = [
        (row.generation, _settings_in(row)),
        *((each.generation, _settings_of(each)) for each in others),
    ]
    latest = dict(revived)
    for generation, settings in sorted(versions, key=lambda version: version[0]):
        if generation > kept.generation:
            latest |= settings
    newest_record = max((generation for generation, _ in versions[1:]), default=0)
    has_gap = not row.is_complete and row.generation > max(kept.generation, newest_record)
    lost = [
        LostSetting(trash.label(row.path), name, latest[name], now)
        for name, now in revived.items()
        if latest[name] != now
    ]
    if blocks > kept.blocks:
        lost.append(
            LostSetting(
                trash.label(row.path), "blocks", str(blocks), f"{kept.blocks}, so purge the objects again"
            )
        )
    return Losses(lost, has_gap or row.may_lag)


def _settings_in(row: SettingsRow) -> dict[str, str]:
    """Each value in words, by the API's name for the setting."""
    basics = _basics(row.path, row.visibility, row.default_branch, row.network)
    if not row.is_complete:
        return basics
    limits = _limits(row.quota, row.protected_refs, row.read_only, row.require_lfs_objects)
    return basics | limits | _of_imports(row.accept_faults, row.sync_interval) | _of_rules(row.rules)


def _settings_of(summary: Summary) -> dict[str, str]:
    basics = _basics(summary.path or "", summary.visibility, summary.default_branch, summary.network)
    limits = _limits(
        summary.quota, summary.protection.refs, summary.protection.read_only, summary.require_lfs_objects
    )
    return (
        basics | limits | _of_imports(summary.accept_faults, summary.sync_interval) | _of_rules(summary.rules)
    )


def _basics(path: str, visibility: str, default_branch: str, network: Network | None) -> dict[str, str]:
    return {
        "path": trash.label(path),
        "visibility": visibility,
        "default_branch": default_branch,
        "network": f"{network.id} ({network.role})" if network else "none",
    }


def _limits(
    quota: int | None, protected_refs: Iterable[str], read_only: bool, require_lfs_objects: bool
) -> dict[str, str]:
    return {
        "quota": f"{quota} bytes" if quota else "none",
        "protected_refs": ", ".join(protected_refs) or "none",
        "read_only": "true" if read_only else "false",
        "require_lfs_objects": "true" if require_lfs_objects else "false",
    }


def _of_imports(accept_faults: bool, sync_interval: int | None) -> dict[str, str]:
    return {
        "accept_faults": "true" if accept_faults else "false",
        "sync_interval": f"{sync_interval} seconds" if sync_interval else "none",
    }


def _of_rules(rules: Rules) -> dict[str, str]:
    return {
        "hidden_refs": ", ".join(rules.hidden_refs) or "none",
        "reserved_refs": ", ".join(rules.reserved_refs) or "none",
        "push_rules": "none"
        if rules.push_rules == StoredPushRules()
        else msgspec.json.encode(rules.push_rules).decode(),
        "pre_receive": rules.pre_receive.shown_url if rules.pre_receive else "none",
    }
