"""The URLs that a router gives out for SSH. Each is a setting, or else the best guess. Pure."""

from urllib.parse import urlsplit

from millpond.router.config import RouterConfig


def ssh_url(config: RouterConfig, called_host: str) -> str:
    """`called_host` is the one under which the caller has reached the router's HTTP port."""
    if config.ssh_url:
        return config.ssh_url.rstrip("/")
    listen = config.ssh_listen
    assert listen is not None
    public_host = urlsplit(config.public.url).hostname if config.public else None
    host = public_host or (called_host if listen.is_wildcard else listen.host)
    return f"ssh://git@{_in_url(host)}:{listen.port}"


def lfs_url(config: RouterConfig, own_address: str) -> str:
    """`own_address` is the one at which the caller has reached the router's SSH port."""
    if config.public:
        return config.public.url
    host = urlsplit(config.ssh_url).hostname if config.ssh_url else None
    host = host or (own_address if config.listen.is_wildcard else config.listen.host)
    scheme = "https" if config.tls_cert_file else "http"
    return f"{scheme}://{_in_url(host)}:{config.public_port or config.listen.port}"


def _in_url(host: str) -> str:
    return f"[{host}]" if ":" in host else host
