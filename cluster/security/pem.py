"""Reads certificates and keys, however an editor or a web page has laid them out."""

import re
import textwrap
from pathlib import Path

from millpond.cluster.config.settings import read_text
from millpond.cluster.errors import StartupError

_BLOCK = re.compile(r"-----BEGIN\s([A-Z0-9\s]+)-----(.*?)-----END\s\1-----", re.DOTALL)


def read_certificates(path: Path, what: str = "certificate") -> str:
    text = read_text(path, what)
    found = [_block(label, body) for label, body in _BLOCK.findall(text) if label == "CERTIFICATE"]
    if not found:
        raise StartupError(f"the {what} {path} has no BEGIN CERTIFICATE block; give a PEM file")
    if len(found) != text.count("-----BEGIN CERTIFICATE-----"):
        raise StartupError(f"the {what} {path} is cut short; copy it again")
    return "".join(found)


def read_key(path: Path) -> str:
    for label, body in _BLOCK.findall(read_text(path, "private key")):
        if label.endswith("KEY") and "PRIVATE" in label:
            if label.startswith("ENCRYPTED") or "Proc-Type:" in body:
                raise StartupError(f"the private key {path} has a passphrase; remove it with `openssl pkey`")
            return _block(label, body)
    raise StartupError(f"{path} has no BEGIN PRIVATE KEY block; name the key's own PEM file too")


def _block(label: str, body: str) -> str:
    lines = textwrap.wrap("".join(body.split()), 64)
    return "\n".join([f"-----BEGIN {' '.join(label.split())}-----", *lines, f"-----END {label}-----", ""])
