"""What a fuzz target is, and the means that several of them need."""

import atexit
import shutil
import tempfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from random import Random

from tests.harness.git import git


@dataclass(frozen=True)
class Target:
    seed: Callable[[Random], bytes]
    """Makes a valid input."""
    check: Callable[[bytes], bool]
    """Raises if a promise is broken. Returns whether the parser accepted the input."""


def chunkings(data):
    """Whole, and cut in places that depend only on the data, so that a find can be repeated."""
    random = Random(zlib.crc32(data))
    cuts = {random.randint(0, len(data)) for _ in range(random.choice([1, 4, 40]))}
    for places in ({0, len(data)}, {0, len(data), *cuts}):
        yield [data[start:end] for start, end in pairwise(sorted(places))]


async def stream(chunks):
    for chunk in chunks:
        yield chunk


def at_once(coroutine):
    """The result of a coroutine that never has to wait. An event loop would cost more than the parser."""
    try:
        coroutine.send(None)
    except StopIteration as end:
        return end.value
    raise AssertionError("it waited for something")


def scratch_repository(object_format):
    """A bare repository that lasts as long as the process. Atheris has no fixtures."""
    path = Path(tempfile.mkdtemp(prefix="millpond-fuzz-"))
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    git(path, "init", "--quiet", "--bare", f"--object-format={object_format}")
    return path


def object_id(random, length=40):
    return random.randbytes(length // 2).hex().encode()


def ref_name(random):
    kind = random.choice([b"heads", b"tags", b"pull/1"])
    return b"refs/%b/%b%d" % (
        kind,
        random.choice([b"a", b"a/b", "größe".encode(), b"\xff"]),
        random.randrange(999),
    )
