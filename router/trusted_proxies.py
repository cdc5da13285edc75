"""Who the client is, when the connection comes from a proxy."""

import re
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from aiohttp import HttpVersion11, web

_FORWARDED_FOR = "X-Forwarded-For"
_SIGNS = (_FORWARDED_FOR, "X-Forwarded-Host", "X-Forwarded-Proto", "X-Real-IP", "Forwarded", "Via")
_WITH_PORT = re.compile(r"\[(.*)\](?::\d+)?|([\d.]+):\d+")


class TrustedProxies:
    """The networks from which `X-Forwarded-For` is believed. With none, it is ignored."""

    def __init__(self, networks: Iterable[str]) -> None:
        """Raises ValueError for one that is neither an address nor a network."""
        self._networks = [ip_network(each) for each in networks]

    def client_of(self, request: web.BaseRequest) -> str | None:
        """Each proxy adds its peer at the end of the header. What precedes an untrusted one may be forged."""
        client = request.remote
        if self._networks:
            hops = ",".join(request.headers.getall(_FORWARDED_FOR, ())).split(",")
            while hops and self.trusts(client) and (address := _address(hops.pop())):
                client = str(address)
        return client

    def may_have_forwarded(self, request: web.BaseRequest) -> bool:
        """A guess, which only ever makes the router more careful. By default nginx uses HTTP/1.0."""
        has_sign = request.version < HttpVersion11 or any(name in request.headers for name in _SIGNS)
        return has_sign or self.trusts(request.remote)

    def trusts(self, peer: str | None) -> bool:
        address = _address(peer) if peer and self._networks else None
        return address is not None and any(address in network for network in self._networks)


def _address(text: str) -> IPv4Address | IPv6Address | None:
    text = text.strip()
    if found := _WITH_PORT.fullmatch(text):
        text = found[1] or found[2] or ""
    try:
        # An IPv6 zone is free text.
        address = ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return address.ipv4_mapped or address if isinstance(address, IPv6Address) else address
