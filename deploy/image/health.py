"""Asks the daemon in this container for /healthz, at the address in its own settings."""

import re
import socket
import ssl
import sys
from contextlib import suppress
from pathlib import Path

from millpond.cluster.config.settings import load
from millpond.cluster.errors import StartupError
from millpond.cluster.security.tls import Tls, cluster_files
from millpond.node.config import NodeConfig
from millpond.router.config import RouterConfig

LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def settings() -> NodeConfig | RouterConfig:
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            words = (process / "cmdline").read_text(errors="surrogateescape")
            if found := re.search(r"millpond\0(node|router)\0(?:--config[\0=]([^\0]+))?", words):
                file = process / "cwd" / found[2] if found[2] else None
                return load(file, NodeConfig) if found[1] == "node" else load(file, RouterConfig)
    sys.exit("no node or router is running")


def context_for(config: NodeConfig | RouterConfig) -> ssl.SSLContext | None:
    if isinstance(config, NodeConfig):
        files = cluster_files(config)
        return Tls(files).client.current if files and config.serves_tls else None
    if not config.client_tls:
        return None
    # It asks its own container, sends no secret, and does not know the CA of the certificate for clients.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


try:
    config = settings()
    address, context = config.listen, context_for(config)
except StartupError as error:
    sys.exit(str(error))
try:
    connection = socket.create_connection((LOOPBACK.get(address.host, address.host), address.port), 4)
    if context:
        connection = context.wrap_socket(connection, server_hostname=config.certified_host)
    with connection:
        connection.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
        status = connection.makefile().readline().strip()
except OSError as error:
    sys.exit(f"{address} does not answer: {error}")
if status.split()[1:2] != ["200"]:
    sys.exit(f"{address} answered '{status}'")
