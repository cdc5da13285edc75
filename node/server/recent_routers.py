"""The routers that have polled this node lately. Every running router does, also one without the catalog."""

import time

from millpond.cluster.rpc.messages import RouterInfo

_REMEMBERED_FOR = 5.0


class RecentRouters:
    """Old entries are dropped when the next poll comes."""

    def __init__(self) -> None:
        self._heard_at: dict[RouterInfo, float] = {}

    def note(self, router: RouterInfo | None, address: str) -> None:
        """A router of the first release does not say who it is."""
        now = time.monotonic()
        self._heard_at = {each: at for each, at in self._heard_at.items() if now - at < _REMEMBERED_FOR}
        self._heard_at[router or RouterInfo(address)] = now

    @property
    def all(self) -> tuple[RouterInfo, ...]:
        return tuple(self._heard_at)

    def has_heard_within(self, seconds: float) -> bool:
        return any(time.monotonic() - at < seconds for at in self._heard_at.values())
