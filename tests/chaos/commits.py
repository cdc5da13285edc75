"""Commits and packs made without starting git, which would take most of the clients' time."""

import hashlib
import struct
import zlib

_TYPE_CODES = {b"commit": 1, b"tree": 2, b"blob": 3}
_WHO = b"Tess Ter <tess@example.com> 1600000000 +0000"


def new_commit(content, parent):
    """The id and the objects of a commit with one file."""
    blob = b"blob", content
    tree = b"tree", b"100644 file\0" + bytes.fromhex(id_of(*blob))
    links = f"tree {id_of(*tree)}\n" + (f"parent {parent}\n" if parent else "")
    commit = b"commit", links.encode() + b"author %s\ncommitter %s\n\nChange\n" % (_WHO, _WHO)
    return id_of(*commit), [commit, tree, blob]


def pack(objects):
    data = bytearray(b"PACK" + struct.pack(">II", 2, len(objects)))
    for kind, body in objects:
        byte, rest = _TYPE_CODES[kind] << 4 | len(body) & 15, len(body) >> 4
        while rest:
            data.append(byte | 128)
            byte, rest = rest & 127, rest >> 7
        data.append(byte)
        data += zlib.compress(body, 1)
    return bytes(data) + hashlib.sha1(data).digest()


def id_of(kind, body):
    return hashlib.sha1(b"%s %d\0%s" % (kind, len(body), body)).hexdigest()
