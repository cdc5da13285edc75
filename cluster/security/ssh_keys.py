"""Reads an SSH public key as people have it. No error repeats the text, which could be a private key."""

import base64
import binascii
import hashlib
import re
from typing import NamedTuple
from urllib.parse import urlsplit

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_ssh_public_key

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.security.public_keys import require_not_private, require_strong

KINDS = (
    "ssh-ed25519",
    "ecdsa-sha2-nistp256",
    "ecdsa-sha2-nistp384",
    "ecdsa-sha2-nistp521",
    "sk-ssh-ed25519@openssh.com",
    "sk-ecdsa-sha2-nistp256@openssh.com",
    "ssh-rsa",
)
_MAX_TEXT, _MAX_COMMENT = 16 * 1024, 200
_NEW_KEY = "make one with `ssh-keygen -t ed25519`"
_NO_KEY = "that is not an SSH public key; give the text of a .pub file, which begins like `ssh-ed25519 AAAA`"
_LINE = re.compile(r"(?:^|\s)((?:ssh|ecdsa|sk)-[a-z0-9@.-]{1,60})[ \t]+([A-Za-z0-9+/=]+)(?:\s+(.*))?$")
_RFC_4716 = re.compile(r"---- BEGIN SSH2 PUBLIC KEY ----\n(.*)\n---- END SSH2 PUBLIC KEY ----", re.DOTALL)


class SshPublicKey(NamedTuple):
    kind: str
    blob: bytes
    """As SSH sends it."""
    comment: str = ""

    @property
    def text(self) -> str:
        return f"{self.kind} {base64.b64encode(self.blob).decode()}"

    @property
    def digest(self) -> bytes:
        return hashlib.sha256(self.blob).digest()


def fingerprint(digest: bytes) -> str:
    return "SHA256:" + base64.b64encode(digest).decode().rstrip("=")


def parse(text: str) -> SshPublicKey:
    """OpenSSH's one line, or the form of RFC 4716 that PuTTY saves."""
    require_not_private(text, "give the public one, whose file ends in .pub")
    if len(text) > _MAX_TEXT:
        raise InvalidRequest(_NO_KEY)
    lines = [line.strip() for line in re.split(r"[\r\n]+", text.removeprefix("\ufeff"))]
    lines = [line for line in lines if line and not line.startswith("#")]
    if block := _RFC_4716.fullmatch("\n".join(lines)):
        return _checked(_in_block(block[1]))
    if any("BEGIN PUBLIC KEY" in line or "BEGIN RSA PUBLIC KEY" in line for line in lines):
        raise InvalidRequest("that key is in PEM; convert it with `ssh-keygen -i -m PKCS8 -f FILE`")
    found = [match for line in lines if (match := _LINE.search(line))]
    if len(found) > 1:
        raise InvalidRequest(f"that has {len(found)} keys; add one at a time")
    if not found:
        raise InvalidRequest(_NO_KEY)
    if found[0].start():
        raise InvalidRequest(
            "that has options or a host before the key, which would be ignored; give the key alone"
        )
    if len(lines) > 1:
        raise InvalidRequest("that key is broken into several lines; give it on one")
    return _checked(SshPublicKey(found[0][1], _decoded(found[0][2]), found[0][3] or ""))


def _in_block(block: str) -> SshPublicKey:
    lines = block.replace("\\\n", "").split("\n")
    blob = _decoded("".join(line for line in lines if ":" not in line))
    comments = (
        line.partition(":")[2].strip().strip('"') for line in lines if line.lower().startswith("comment:")
    )
    kind = blob[4 : 4 + int.from_bytes(blob[:4])].decode("latin-1")
    if not _LINE.search(f"{kind} AAAA"):
        raise InvalidRequest(_NO_KEY)
    return SshPublicKey(kind, blob, next(comments, ""))


def _decoded(text: str) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except (binascii.Error, ValueError):
        raise InvalidRequest("that SSH key is damaged or cut short; copy it again") from None


def _checked(key: SshPublicKey) -> SshPublicKey:
    if key.kind == "ssh-dss":
        raise InvalidRequest(f"that is a DSA key, which is too weak; {_NEW_KEY}")
    if "-cert-" in key.kind:
        raise InvalidRequest("that is a certificate; give the public key that it was made for")
    if key.kind not in KINDS:
        raise InvalidRequest(f"that kind of SSH key is not accepted, only Ed25519, ECDSA and RSA; {_NEW_KEY}")
    try:
        loaded = load_ssh_public_key(key.text.encode())
    except (ValueError, NotImplementedError, UnsupportedAlgorithm, IndexError):
        raise InvalidRequest("that SSH key is damaged or cut short; copy it again") from None
    require_strong(loaded, _NEW_KEY)
    comment = "".join(char if char.isprintable() else " " for char in key.comment)
    return key._replace(comment=comment.strip()[:_MAX_COMMENT])


def known_hosts_line(url: str, public_key: str) -> str:
    """For the server at this ssh:// URL. Raises ValueError if that names no host."""
    parts = urlsplit(url)
    if not (parts.scheme == "ssh" and parts.hostname):
        raise ValueError("it is not such as ssh://git@git.example.com:2222")
    name = parts.hostname if parts.port in (None, 22) else f"[{parts.hostname}]:{parts.port}"
    return f"{name} {public_key}"
