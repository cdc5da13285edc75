"""Loopback ports that clusters starting at the same moment do not pick twice."""

import random
import socket

from millpond.cluster.errors import StartupError

HOST = "127.0.0.1"

# Below the ranges from which Linux and macOS number outgoing connections.
_CANDIDATES = range(20000, 32000)


class Ports:
    """Claims a TCP port by binding the UDP port of the same number.

    That leaves the TCP port free for the daemon. The claim lasts while the daemon is down, and ends with
    `close` or with this process.
    """

    def __init__(self) -> None:
        self._claims: list[socket.socket] = []

    def claim(self, preferred: int | None = None) -> int:
        for port in [*([preferred] if preferred else []), *random.sample(_CANDIDATES, 200)]:
            try:
                self._take(port)
            except OSError:
                continue
            return port
        raise StartupError(f"found no free port on {HOST} from {_CANDIDATES[0]} to {_CANDIDATES[-1]}")

    def close(self) -> None:
        while self._claims:
            self._claims.pop().close()

    def _take(self, port: int) -> None:
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind((HOST, port))
            socket.create_server((HOST, port)).close()
        except OSError:
            claim.close()
            raise
        self._claims.append(claim)


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        probe.settimeout(1)
        return probe.connect_ex((HOST, port)) == 0
