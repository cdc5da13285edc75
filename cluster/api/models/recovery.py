"""Recovery from a lost majority or a lost database."""

# Ruff cannot see from here that these are msgspec structs, which copy their defaults.
# ruff: noqa: RUF012

from millpond.cluster.api.models.base import Request, Response


class AcceptDataloss(Request, frozen=True):
    storage: str
    """The surviving storage from whose copies the set is revived."""
    confirm: bool = False


class LostSetting(Response, frozen=True):
    path: str
    setting: str
    """The name of a repository's field, such as `protected_refs`."""
    latest: str
    """The last value that is known. Like `revived`, it is in words."""
    revived: str


class Copy(Response, frozen=True):
    storage: str
    generation: int | None
    """Null if the survivor has no usable copy."""
    lost_settings: list[LostSetting] | None = None
    """What a revival from this copy would undo. Null from a release that cannot tell."""
    settings_unknown: bool = False
    """Settings may have changed after this copy, and nothing that can be reached says how."""


class StrandedRepository(Response, frozen=True):
    id: int
    path: str
    copies: list[Copy]


class Dataloss(Response, frozen=True):
    """A storage set without a majority."""

    storage_set: int
    survivors: list[str]
    lost: list[str]
    repositories: list[StrandedRepository]


class Revived(Response, frozen=True, omit_defaults=True):
    storages: list[str]
    repositories: int
    lost: list[str]
    """The paths of those that the survivor did not have, which are now deleted."""
    lost_settings: list[LostSetting] = []
    settings_unknown: list[str] = []
    """The paths of those that may have lost other settings, which nothing records."""


class Recovered(Response, frozen=True):
    storage_sets: int
    repositories: int
    networks: int
    warnings: list[str]
