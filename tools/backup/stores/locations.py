"""Chooses the store for a path or a URL."""

import os
import re
from pathlib import Path

from millpond.cluster.errors import InvalidRequest
from millpond.tools.backup.stores.folder import Folder
from millpond.tools.backup.stores.interface import Store

Location = Path | str
"""A folder, or `s3://bucket/prefix`."""


def store_at(location: Location) -> Store:
    text = os.fspath(location)
    # A Path has made one slash of the two.
    if url := re.match(r"(?i)s3:/+(.*)", text, re.DOTALL):
        from millpond.tools.backup.stores.bucket import Bucket

        return Bucket(f"s3://{url[1]}")
    if scheme := re.match(r"[A-Za-z][A-Za-z0-9+]*://", text):
        raise InvalidRequest(
            f"backups go to a folder or to s3://BUCKET/PREFIX, and not to {scheme[0]}; "
            "a server's address belongs in AWS_ENDPOINT_URL"
        )
    return Folder(Path(text))
