"""A worker process: reads orders from its input until that ends. Its argument is the git to fall back on.

Each message has its length before it, in four bytes.
"""

import os
import sys
from contextlib import closing
from pathlib import Path

import msgspec

from millpond.node.browse.objects import Absent, Objects
from millpond.node.browse.worker_protocol import WorkerRequest, WorkerResponse
from millpond.node.git.command import Git, Unreadable


def main() -> None:
    git, orders, reports = Git(sys.argv[1]), sys.stdin.buffer, sys.stdout.buffer
    while size := int.from_bytes(orders.read(4)):
        report = msgspec.msgpack.encode(
            _carry_out(git, msgspec.msgpack.decode(orders.read(size), type=WorkerRequest))
        )
        reports.write(len(report).to_bytes(4) + report)
        reports.flush()


def _carry_out(git: Git, order: WorkerRequest) -> WorkerResponse:
    try:
        with closing(Objects(git, Path(os.fsdecode(order.view)))) as objects:
            return WorkerResponse(None, _raw(order.task.perform(objects)))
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
