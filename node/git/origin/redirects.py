"""Which of an origin's redirects are followed, and where its credentials may go. Pure."""

from collections.abc import Collection
from ipaddress import IPv4Address, IPv6Address, IPv6Network, ip_address
from typing import NamedTuple

from yarl import URL

MOST = 20
STATUSES = (301, 302, 303, 307, 308)

_NAT64 = IPv6Network("64:ff9b::/96")


class Site(NamedTuple):
    """What one set of credentials, or of cookies, belongs to."""

    scheme: str
    host: str
    port: int | None

    @classmethod
    def of(cls, url: URL) -> "Site":
        return cls(url.scheme, (url.raw_host or "").lower(), url.port)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}" + ("" if self.port in (None, 80, 443) else f":{self.port}")

    def shares_credentials_with(self, other: "Site") -> bool:
        is_upgrade = (self, other) == (("http", self.host, 80), ("https", self.host, 443))
        return self == other or is_upgrade


def fault_in_scheme(here: Site, there: Site) -> str | None:
    if there.scheme not in ("http", "https") or not there.host:
        return "it is not an http or https URL"
    if (here.scheme, there.scheme) == ("https", "http"):
        return "it leads from https to http"
    return None


def fault_in_addresses(here: Collection[str], there: Collection[str]) -> str | None:
    """Each is the addresses of a host. A host with none, whose name only a proxy knows, counts as public."""
    if (not here or any(map(_is_public, here))) and not all(map(_is_public, there)):
        return "it leads from a public address to a loopback, link-local or private one"
    return None


def _is_public(text: str) -> bool:
    address = ip_address(text)
    if isinstance(address, IPv6Address):
        if address.is_site_local:
            return False
        translated = IPv4Address(address.packed[-4:]) if address in _NAT64 else None
        address = address.ipv4_mapped or address.sixtofour or translated or address
    return address.is_global and not (address.is_multicast or address.is_reserved)
