"""A node's settings."""

import re
from pathlib import Path
from typing import Annotated, ClassVar
from urllib.parse import urlsplit

import msgspec

from millpond.cluster.config.settings import Address, Config, Duration, Size

Count = Annotated[int, msgspec.Meta(ge=1)]
DEFAULT_SCRUB_RATE = Size(4 * 1024 * 1024)


class NodeConfig(Config, frozen=True, kw_only=True):
    """docs/configuration.md describes each setting."""

    role: ClassVar[str] = "node"

    name: str
    data_dir: Path
    listen: Address
    routers: tuple[str, ...]
    advertise_url: str | None = None
    zone: str | None = None
    git: str = "git"
    election_timeout: Duration = Duration(1.5)
    checkpoint_entries: Count = 5000
    checkpoint_bytes: Size = Size(16 * 1024 * 1024)
    checkpoint_interval: Duration = Duration(60)
    min_free_space: Size = Size(512 * 1024 * 1024)
    replication_bandwidth: Size = Size(0)
    scrub_interval: Duration = Duration(15)
    scrub_rate: Size = DEFAULT_SCRUB_RATE
    housekeeping_concurrency: Count = 2
    housekeeping_delay: Duration = Duration(10 * 60)
    prune_after: Duration = Duration(14 * 24 * 3600)
    prune_pools: bool = False
    event_retention: Duration = Duration(7 * 24 * 3600)
    origin_timeout: Duration = Duration(10 * 60)
    lazy_fetch_timeout: Duration = Duration(9)
    fetch_concurrency: Count = 128
    pack_concurrency: Count = 8
    push_concurrency: Count = 64
    browse_concurrency: Count = 8
    browse_timeout: Duration = Duration(30)
    push_rule_timeout: Duration = Duration(2 * 60)
    merge_timeout: Duration = Duration(2 * 60)
    pre_receive_concurrency: Count = 256
    queue_length: Annotated[int, msgspec.Meta(ge=0)] = 256
    queue_timeout: Duration = Duration(60)
    idle_timeout: Duration = Duration(10 * 60)
    repository_share: Annotated[float, msgspec.Meta(gt=0, le=1)] = 0.5
    pack_cache_size: Size = Size(4 * 1024**3)
    max_format_level: Count | None = None
    """Keeps this node's storage sets from rising above it, so that their members can still be downgraded."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,62}", self.name):
            raise ValueError(f"the name '{self.name}' must be up to 63 letters, digits, '.', '_' or '-'")
        if not self.routers:
            raise ValueError("routers must list the URL of at least one router")
        if self.advertise_url is None and self.listen.is_wildcard:
            raise ValueError(
                f"listen is {self.listen}, which needs advertise_url, the URL that others can reach"
            )
        for setting, url in (*(("routers", url) for url in self.routers), ("advertise_url", self.url)):
            if not re.fullmatch(r"https?://(\[[\w:.%]+\]|[^/@\s:\[\]]+)(:\d+)?/?", url):
                raise ValueError(f"'{url}' is not a URL such as http://host:8400 - at `{setting}`")
            if self.cluster_cert_file and url.startswith("http:") and not self.allow_plain_http:
                raise ValueError(f"{setting} has {url}, but with cluster_cert_file it must be https://")
        if not self.serves_tls:
            self.require_loopback("listen", self.listen, "cluster_cert_file and cluster_ca_file")
        if self.scrub_interval < 0.1:
            raise ValueError("scrub_interval must be at least 100ms")
        if self.event_retention < 1:
            raise ValueError("event_retention must be at least 1s")
        if self.idle_timeout < 1:
            raise ValueError("idle_timeout must be at least 1s")
        if self.browse_timeout < 1:
            raise ValueError("browse_timeout must be at least 1s")
        if self.push_rule_timeout < 1:
            raise ValueError("push_rule_timeout must be at least 1s")
        if self.merge_timeout < 1:
            raise ValueError("merge_timeout must be at least 1s")
        if self.origin_timeout < 1:
            raise ValueError("origin_timeout must be at least 1s")
        if self.lazy_fetch_timeout < 1:
            raise ValueError("lazy_fetch_timeout must be at least 1s")
        if self.election_timeout < 0.1:
            raise ValueError("election_timeout must be at least 100ms")

    @property
    def url(self) -> str:
        scheme = "https" if self.cluster_cert_file else "http"
        return (self.advertise_url or f"{scheme}://{self.listen}").rstrip("/")

    @property
    def serves_tls(self) -> bool:
        """While a cluster turns TLS on, a node calls with its certificate before it answers with it."""
        return self.cluster_cert_file is not None and self.url.startswith("https:")

    @property
    def certified_host(self) -> str | None:
        return urlsplit(self.url).hostname
