"""The pack scanner, against a plain reader that has the whole pack in memory."""

import hashlib
import io
import sys
import zlib

from millpond.node.git.quarantine import BadPack
from millpond.node.writes.pack_limits import ObjectSizes
from tests.fuzz.target import Target, chunkings

LIMIT = 300_000
FORMATS = ["sha1", "sha256"]
_BLOB, _OFFSET_DELTA, _ID_DELTA = 3, 6, 7


class _Corrupt(Exception):
    pass


def _varint(number):
    return bytes([number & 127 | 128]) + _varint(number >> 7) if number > 127 else bytes([number])


def _read_byte(file):
    if not (data := file.read(1)):
        raise EOFError
    return data[0]


def _read_varint(file, most_bytes=sys.maxsize):
    number = 0
    for place in range(most_bytes):
        byte = _read_byte(file)
        number |= (byte & 127) << 7 * place
        if byte < 128:
            return number
    raise _Corrupt


def _unsealed_pack(random, object_format, sizes):
    count = random.randint(1, 4)
    pack = b"PACK\0\0\0\2" + count.to_bytes(4)
    for kind in random.choices([_BLOB, _OFFSET_DELTA, _ID_DELTA], k=count):
        size, base = random.choice(sizes), b""
        content = random.randbytes(min(size, 20)).ljust(size, b"\0")
        if kind != _BLOB:
            content = _varint(5) + _varint(size) + b"\x90\x05"
            base = b"\x81\x05" if kind == _OFFSET_DELTA else hashlib.new(object_format, content).digest()
        low, high = len(content) & 15, len(content) >> 4
        pack += bytes([128 | kind << 4 | low]) + _varint(high) if high else bytes([kind << 4 | low])
        # Stored as it is, a delta's header is within a mutation's reach.
        pack += base + zlib.compress(content, 0 if len(content) < 100 else 6)
    return pack


def _sealed(pack, object_format):
    return pack + hashlib.new(object_format, pack).digest()


def read_entries(pack, object_format):
    """The sizes that its entries claim, as far as they can be read, and their end if all of them can.

    A corrupt entry counts as too large, since it must be refused as well.
    """
    file, sizes = io.BytesIO(pack), []
    try:
        for _ in range(int.from_bytes(file.read(12)[8:])):
            _read_entry(file, hashlib.new(object_format).digest_size, sizes)
    except (_Corrupt, zlib.error):
        return [*sizes, LIMIT + 1], None
    except EOFError:
        return sizes, None
    return sizes, file.tell()


def _read_entry(file, id_bytes, sizes):
    first = _read_byte(file)
    kind, size = first >> 4 & 7, first & 15 | (_read_varint(file, most_bytes=8) << 4 if first & 128 else 0)
    sizes.append(size)
    if kind == _OFFSET_DELTA:
        _read_varint(file)
    file.read(id_bytes if kind == _ID_DELTA else 0)
    inflater = zlib.decompressobj()
    content = inflater.decompress(file.read(), min(size, LIMIT) + 1)
    if len(content) > size:
        raise _Corrupt
    if not inflater.eof:
        raise EOFError
    file.seek(-len(inflater.unused_data), io.SEEK_END)
    if kind in (_OFFSET_DELTA, _ID_DELTA):
        header = io.BytesIO(content[:32])
        try:
            _read_varint(header)
            sizes.append(_read_varint(header))
        except EOFError:
            raise _Corrupt from None


def a_pack(random):
    """The first byte chooses the object format."""
    choice = random.randrange(2)
    pack = _unsealed_pack(random, FORMATS[choice], [0, 10, 200, 5000, LIMIT])
    return bytes([choice]) + _sealed(pack, FORMATS[choice])


def check_scanner(data):
    """However it is cut, a pack is refused just when an object in it is too large or corrupt."""
    object_format, pack = FORMATS[int.from_bytes(data[:1]) % 2], data[1:]
    sizes, end = read_entries(pack, object_format)
    largest = max(sizes, default=0)
    for limit in {LIMIT, min(largest, LIMIT + 1) - 1} - {-1}:
        for chunks in chunkings(pack):
            scanner = ObjectSizes(limit, object_format)
            try:
                for chunk in chunks:
                    scanner.feed(chunk)
            except BadPack:
                assert largest > limit
            else:
                assert largest <= limit
    return end is not None and largest <= LIMIT


TARGETS = {"pack-scanner": Target(a_pack, check_scanner)}
