"""A router's settings."""

import re
from pathlib import Path
from typing import Annotated, ClassVar

import msgspec

from millpond.cluster.api import paths
from millpond.cluster.config.settings import Address, Config, Duration, Size
from millpond.cluster.rpc.messages import GitLimits
from millpond.cluster.security.tls import TlsFiles
from millpond.router.public_url import PrefixMode, PublicUrl
from millpond.router.trusted_proxies import TrustedProxies

_GIT = GitLimits()
_SHUTDOWN_DELAY_BEHIND_PROXIES = 3.0
_SSH_URL = re.compile(r"ssh://([\w.-]+@)?([\w.-]+|\[[0-9A-Fa-f:.]+\])(:[1-9][0-9]{0,4})?/?", re.ASCII)


class RouterConfig(Config, frozen=True, kw_only=True):
    """The keys of the router's TOML file. Values are checked on construction, alone and together."""

    role: ClassVar[str] = "router"

    database_url: str
    admin_token_file: Path
    listen: Address = Address("127.0.0.1:8400")
    tls_cert_file: Path | None = None
    tls_key_file: Path | None = None
    cluster_listen: Address | None = None
    """For the nodes alone, so that nobody at `listen` is ever asked for a certificate."""
    public_url: str | None = None
    proxy_prefix: PrefixMode = "detect"
    """Whether the proxy strips the path of `public_url` from requests."""
    trusted_proxies: tuple[str, ...] = ()
    keepalive_interval: Duration = Duration(4)
    replication_factor: Annotated[int, msgspec.Meta(ge=1, le=9)] = 3
    max_parallel_sets: Annotated[int, msgspec.Meta(ge=1, le=9)] = 9
    """The most storage sets on the same storages. Writes are spread over at most one for each member."""
    spool_dir: Path | None = None
    pack_cache_size: Size = Size(1024**3)
    """Disk in `spool_dir` for the responses to repeated fetches."""
    database_outage_grace: Duration = Duration(15 * 60)
    """How long cached routes keep Git traffic going while the database cannot be reached."""
    repair_after: Duration = Duration(30 * 60)
    """How long a node may be down before its networks are moved to a spare."""
    job_concurrency: Annotated[int, msgspec.Meta(ge=1)] = 4
    mirror_concurrency: Annotated[int, msgspec.Meta(ge=1)] = 8
    move_concurrency: Annotated[int, msgspec.Meta(ge=1)] = 4
    shutdown_delay: Duration | None = None
    shutdown_grace: Duration = Duration(10)
    """How long requests in flight get to finish after SIGTERM."""
    idle_timeout: Duration = Duration(5 * 60)
    """How long a client may send nothing of its request, or read nothing of its response."""
    max_push_size: Size = Size(_GIT.max_push_size)
    max_object_size: Size = Size(_GIT.max_object_size)
    max_refs_per_push: Annotated[int, msgspec.Meta(ge=1, le=10**8)] = _GIT.max_refs_per_push
    max_fetch_request_size: Size = Size(_GIT.max_fetch_request_size)
    max_json_size: Size = Size(1024**2)
    max_path_length: Annotated[int, msgspec.Meta(ge=1, le=paths.MAX_LENGTH)] = 255
    audit_retention: Duration = Duration(365 * 24 * 3600)
    trash_retention: Duration = Duration(7 * 24 * 3600)
    public_metrics: bool = False
    anonymous_browsing: bool = False
    """The API's reads of a public repository's contents need no token."""
    ssh_listen: Address | None = None
    ssh_url: str | None = None
    """Where clients reach `ssh_listen`, such as `ssh://git@git.example.com`."""
    public_port: Annotated[int, msgspec.Meta(ge=1, le=65535)] | None = None
    """Where clients reach `listen`, if that port is mapped to another and there is no `public_url`."""
    ssh_host_key_files: tuple[Path, ...] = ()
    """In place of the host keys in the database."""
    ssh_proxy_protocol: bool = False
    """A connection from one of `trusted_proxies` begins with a PROXY header."""
    ssh_max_connections: Annotated[int, msgspec.Meta(ge=1)] = 1000
    ssh_login_rate: Annotated[int, msgspec.Meta(ge=1)] = 100
    """How many key exchanges begin in a second, since each costs the router some milliseconds."""
    ssh_login_timeout: Duration = Duration(30)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tls_key_file and not self.tls_cert_file:
            raise ValueError("tls_key_file needs tls_cert_file beside it")
        if not self.tls_cert_file:
            self.require_loopback("listen", self.listen, "tls_cert_file")
        if self.cluster_cert_file and not self.cluster_listen:
            raise ValueError(
                "cluster_cert_file needs cluster_listen, an address for nodes such as 0.0.0.0:8402"
            )
        if self.cluster_listen and not self.cluster_cert_file:
            self.require_loopback(
                "cluster_listen", self.cluster_listen, "cluster_cert_file and cluster_ca_file"
            )
        if self.proxy_prefix != "detect" and not (self.public and self.public.prefix):
            raise ValueError("proxy_prefix needs a public_url with a path, such as https://example.com/git")
        if self.public_url is not None:
            PublicUrl(self.public_url)
        try:
            TrustedProxies(self.trusted_proxies)
        except ValueError as error:
            raise ValueError(
                f"trusted_proxies takes addresses and networks such as 10.0.0.5 or 10.0.0.0/24: {error}"
            ) from None
        self._check_ssh()
        if not 0.1 <= self.keepalive_interval <= 3600:
            raise ValueError("keepalive_interval must be between 100ms and 1h")
        if self.stop_delay > 3600:
            raise ValueError("shutdown_delay may be at most 1h")
        if not 1 <= self.idle_timeout <= 7 * 24 * 3600:
            raise ValueError("idle_timeout must be between 1s and 1w")
        if not 3600 <= self.audit_retention <= 100 * 365 * 24 * 3600:
            raise ValueError("audit_retention must be between 1h and 36500d")
        if not 0 <= self.trash_retention <= 100 * 365 * 24 * 3600:
            raise ValueError("trash_retention must be between 0s and 36500d")
        for name in ("max_push_size", "max_object_size", "max_fetch_request_size", "max_json_size"):
            if not 1024 <= getattr(self, name) < 2**62:
                raise ValueError(f"{name} must be between 1KiB and 4000000TiB")

    def _check_ssh(self) -> None:
        if self.ssh_url is not None and not _SSH_URL.fullmatch(self.ssh_url):
            raise ValueError("ssh_url must be a URL with no path, such as ssh://git@git.example.com:2222")
        if self.ssh_proxy_protocol and not self.trusted_proxies:
            raise ValueError("ssh_proxy_protocol needs trusted_proxies, the addresses that send the header")
        if not 1 <= self.ssh_login_timeout <= 3600:
            raise ValueError("ssh_login_timeout must be between 1s and 1h")

    @property
    def public(self) -> PublicUrl | None:
        return None if self.public_url is None else PublicUrl(self.public_url)

    @property
    def stop_delay(self) -> float:
        """How long it goes on taking requests after SIGTERM, while its probe sends load balancers away."""
        if self.shutdown_delay is None:
            return _SHUTDOWN_DELAY_BEHIND_PROXIES if self.trusted_proxies else 0
        return self.shutdown_delay

    @property
    def git_limits(self) -> GitLimits:
        return GitLimits(
            int(self.max_object_size),
            self.max_refs_per_push,
            int(self.max_fetch_request_size),
            int(self.max_push_size),
        )

    @property
    def client_tls(self) -> TlsFiles | None:
        certificate = self.tls_cert_file
        return TlsFiles(certificate, self.tls_key_file or certificate) if certificate else None

    @property
    def private_files(self) -> list[Path]:
        own = filter(
            None, [self.admin_token_file, self.tls_key_file or self.tls_cert_file, *self.ssh_host_key_files]
        )
        return list(dict.fromkeys([*super().private_files, *own]))
