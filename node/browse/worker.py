"""A worker process: serves requests from its input until that ends. Its argument is the git to fall back on.

Each message has its length before it, in four bytes.
"""

import os
import sys
from contextlib import closing
from pathlib import Path

import msgspec

from millpond.node.browse.errors import Absent
from millpond.node.browse.objects import ObjectReader
from millpond.node.browse.worker_tasks import WorkerRequest, WorkerResponse
from millpond.node.git.command import Git, Unreadable


def main() -> None:
    git = Git(sys.argv[1])
    stdin = sys.stdin.buffer
    stdout = sys.stdout.buffer
    while size := int.from_bytes(stdin.read(4)):
        response = msgspec.msgpack.encode(
            _run(git, msgspec.msgpack.decode(stdin.read(size), type=WorkerRequest))
        )
        stdout.write(len(response).to_bytes(4) + response)
        stdout.flush()


def _run(git: Git, request: WorkerRequest) -> WorkerResponse:
    try:
        with closing(ObjectReader(git, Path(os.fsdecode(request.view)))) as objects:
            return WorkerResponse(None, _raw(request.task.perform(objects)))
    except Absent as absent:
        return WorkerResponse("absent", _raw(absent.oid))
    except Unreadable:
        return WorkerResponse("unreadable", _raw(None))
    except MemoryError:
        return WorkerResponse("memory", _raw(None))


def _raw(value: object) -> msgspec.Raw:
    return msgspec.Raw(msgspec.msgpack.encode(value))


if __name__ == "__main__":
    main()
