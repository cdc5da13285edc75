"""Asks the daemon in this container for /healthz, at the address in its own config file."""

import re
import socket
import sys
from contextlib import suppress
from pathlib import Path

from millpond.cluster.config import Address, read_table

ROUTER_DEFAULT = "127.0.0.1:8400"
LOOPBACK = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def config_file() -> Path:
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            words = (process / "cmdline").read_text(errors="surrogateescape")
            if found := re.search(r"millpond\0(?:node|router)\0--config[\0=]([^\0]+)", words):
                return process / "cwd" / found[1]
    sys.exit("no node or router is running")


address = Address(str(read_table(config_file()).get("listen", ROUTER_DEFAULT)))
try:
    with socket.create_connection((LOOPBACK.get(address.host, address.host), address.port), 4) as connection:
        connection.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
        status = connection.makefile().readline().strip()
except OSError as error:
    sys.exit(f"{address} does not answer: {error}")
if status.split()[1:2] != ["200"]:
    sys.exit(f"{address} answered '{status}'")
