"""Gives a command its client, without making the daemons import one."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from millpond.client import Client


def connect() -> "Client":
    from millpond.cli.discovery import find_cluster

    return find_cluster()
