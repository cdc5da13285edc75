"""The Python client of the admin API. It loads no server code."""

from typing import TYPE_CHECKING

from millpond.lazy_exports import lazy_exports

__all__ = ["Browser", "Client", "Editor", "Feed", "Issuers", "SshKeys", "Trash", "result_of"]

if TYPE_CHECKING:
    from millpond.client.access import Issuers, SshKeys
    from millpond.client.browse import Browser
    from millpond.client.client import Client
    from millpond.client.edit import Editor
    from millpond.client.events import Feed
    from millpond.client.results import result_of
    from millpond.client.trash import Trash
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            ".access": ["Issuers", "SshKeys"],
            ".browse": ["Browser"],
            ".client": ["Client"],
            ".edit": ["Editor"],
            ".events": ["Feed"],
            ".results": ["result_of"],
            ".trash": ["Trash"],
        },
    )
