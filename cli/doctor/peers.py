"""The check of `millpond doctor` that calls the other daemons, with this one's certificate and secrets."""

import asyncio
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from ssl import SSLContext

import msgspec

from millpond.cli.doctor.findings import Findings
from millpond.cluster.config.settings import Config
from millpond.cluster.errors import MillpondError
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.client import RpcClient
from millpond.cluster.rpc.messages import ROUTER, Nothing, StatusRequest, Storage, StorageSet
from millpond.cluster.rpc.ping import PING
from millpond.cluster.security.secret import SecretFile
from millpond.cluster.security.tls import Tls, cluster_files
from millpond.node.config import NodeConfig

_TIMEOUT = 5.0
_REMEDIES = {
    "not signed with": "give both daemons the same cluster_secret_file",
    "clocks": "keep both machines' clocks in step, with NTP",
    "is meant for": "another daemon has this address now; check `routers` and advertise_url",
    "mismatch": "issue its certificate again for this host, with `millpond cert issue --replace`",
    "expired": "renew its certificate, with `millpond cert renew`",
    "wrong version": "it speaks plain HTTP; give it cluster_cert_file, or use http:// for it",
    "no TLS connection": "give both daemons the same cluster_ca_file, and use a router's cluster_listen",
    "there is no route": "use the address in that router's cluster_listen",
    "broke": "if it has TLS, use https:// and a cluster_cert_file from a CA in its cluster_ca_file",
}
_DEFAULT_REMEDY = "start it, or check its address and any firewall on the way"


@dataclass(frozen=True)
class Peer:
    """A daemon to call. `audience` is what a call to it is signed for: its storage id, or ROUTER."""

    name: str
    url: str
    audience: str


class _StorageFile(msgspec.Struct, frozen=True):
    """The part of storage.json that names storages. Opening the data directory would take its lock."""

    id: str | None = None
    sets: tuple[StorageSet, ...] = ()


def of_router(storages: Iterable[Storage]) -> list[Peer]:
    return [Peer(storage.name, storage.url, storage.id) for storage in storages]


def of_node(config: NodeConfig) -> list[Peer]:
    others = {
        m.id: m for each in _read_storage_file(config).sets for m in each.members if m.name != config.name
    }
    routers = [Peer("the router", url.rstrip("/"), ROUTER) for url in config.routers]
    return routers + of_router(others.values())


def itself(config: NodeConfig) -> list[Peer]:
    """The node itself, or nothing before its first start."""
    storage_id = _read_storage_file(config).id
    return [Peer(config.name, config.url, storage_id)] if storage_id else []


def _read_storage_file(config: NodeConfig) -> _StorageFile:
    try:
        return msgspec.json.decode((config.data_dir / "storage.json").read_bytes(), type=_StorageFile)
    except (OSError, msgspec.DecodeError):
        return _StorageFile()


async def check(findings: Findings, config: Config, secrets: SecretFile, peers: Sequence[Peer]) -> None:
    files = cluster_files(config)
    tls = Tls(files).client if files else None

    async def try_each_secret(peer: Peer) -> tuple[str | None, str | None]:
        fault = await _call(peer, secrets.current, tls)
        return fault, await _call(peer, secrets.next, tls) if secrets.next and not fault else None

    outcomes = await asyncio.gather(*map(try_each_secret, peers))
    for peer, (fault, next_fault) in zip(peers, outcomes, strict=True):
        if fault:
            remedy = next((fix for sign, fix in _REMEDIES.items() if sign in fault), _DEFAULT_REMEDY)
            findings.problem("peers", f"{peer.name}: {fault}", remedy)
        elif next_fault:
            remedy = "copy the cluster secret's file to it before `millpond secret promote`"
            findings.problem("peers", f"{peer.name} at {peer.url} does not take the next secret", remedy)
        elif tls and peer.url.startswith("http:"):
            findings.warning("peers", f"{peer.name} at {peer.url} has no TLS", "give it cluster_cert_file")
        else:
            findings.ok("peers", f"{peer.name} at {peer.url} takes this daemon's calls")


async def _call(peer: Peer, secret: str, tls: SSLContext | None) -> str | None:
    """Return what went wrong, if anything."""
    rpc = RpcClient(secret.encode(), tls)
    try:
        if peer.audience == ROUTER:
            await rpc.call(peer.url, ROUTER, PING, Nothing(), _TIMEOUT)
        else:
            await rpc.call(peer.url, peer.audience, calls.STATUS, StatusRequest(is_probe=True), _TIMEOUT)
    except MillpondError as error:
        return str(error)
    finally:
        await rpc.close()
    return None
