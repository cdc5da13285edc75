"""Says which commit last changed each line of a file, as `git blame` does."""

import os
import re
from collections.abc import Iterable
from itertools import accumulate

import msgspec
from msgspec.structs import replace

from millpond.cluster.errors import Conflict, InvalidRequest, TooLarge
from millpond.cluster.git.refnames import cited
from millpond.cluster.rpc import browse
from millpond.cluster.runtime.threads import blocking
from millpond.node.browse.reader import MissingBlobs, RepositoryReader
from millpond.node.browse.reads import file_in
from millpond.node.browse.renames import blobs_with, loading_across_renames
from millpond.node.browse.tree_comparison import refusing_faulty_names
from millpond.node.browse.worker_tasks import PAGE_BYTES, CountLines, is_absent
from millpond.node.git import damage_signs
from millpond.node.git.command import GitFailed, Unreadable

_MAX_OUTPUT = 64 * 1024 * 1024
_LOST_IN_FAULTY_TREE = ("no such path ", "internal error in blame::")
_RUN = re.compile(rb"^([0-9a-f]{40,64}) ([0-9]+) ([0-9]+) ([0-9]+)\n(?:.*\n)*?filename (.*)\n", re.MULTILINE)


async def blame(request: browse.BlameRequest, reader: RepositoryReader) -> browse.Blame:
    revision, path = request.revision, request.path
    found = await reader.find(revision, path, kind="commit")
    tip, file = reader.commit_in(found, revision), file_in(reader, found, revision, path)
    first, last = request.first_line, request.last_line

    async def run(reader: RepositoryReader) -> bytes:
        if is_absent(file):
            raise MissingBlobs(await blobs_with(reader, tip, path, file.oid, finds_copies=False))
        span: list[str] = []
        if first > 1 or last:
            lines = await reader.ask(CountLines(file.oid), int)
            if first > max(lines, 1):
                raise InvalidRequest(f"first_line is {first}, and {cited(path)} ends with line {lines}")
            span = [f"-L{first},{min(last or lines, lines)}"] if lines else []
        async with (
            loading_across_renames(reader, tip, path, finds_copies=False),
            refusing_faulty_names(reader.git, reader.view, tip.decode()),
        ):
            stdout = await _output(reader, *span, tip.decode(), "--", os.fsdecode(path))
        return await blocking(lambda: msgspec.msgpack.encode(_joined(_runs_in(stdout))))

    def page(encoded: bytes) -> browse.Blame:
        rest = msgspec.msgpack.decode(encoded, type=list[browse.Run])[request.skip :]
        sizes = accumulate(len(each.original_path) for each in rest[: request.limit])
        count = sum(size <= PAGE_BYTES for size in sizes)
        return browse.Blame(tip, rest[:count], len(rest) > count)

    return await blocking(page, await reader.cached(("blame", tip, path, first, last), run))


async def _output(reader: RepositoryReader, *arguments: str) -> bytes:
    stdout, is_damaged = bytearray(), False

    def note(line: bytes) -> None:
        # Git takes a parent that it cannot read for the start of the history, and succeeds.
        nonlocal is_damaged
        is_damaged |= damage_signs.suggests_damage(0, line)

    command = ("blame", "--incremental", *arguments)
    try:
        async with reader.git.stream(reader.view, *command, on_stderr_line=note) as output:
            async for chunk in output:
                stdout += chunk
                if len(stdout) > _MAX_OUTPUT:
                    raise TooLarge("this file has too many runs of lines; ask for a range of lines")
    except GitFailed as failure:
        if not failure.cause.startswith(_LOST_IN_FAULTY_TREE):
            raise
        raise Conflict("git cannot blame this file, since a tree has a fault; read it with `raw`") from None
    if is_damaged:
        raise Unreadable
    return bytes(stdout)


def _runs_in(stdout: bytes) -> list[browse.Run]:
    runs = (
        browse.Run(commit, int(line), int(lines), _unquoted(path), int(original_line))
        for commit, original_line, line, lines, path in map(re.Match.groups, _RUN.finditer(stdout))
    )
    return sorted(runs, key=lambda run: run.line)


def _joined(runs: Iterable[browse.Run]) -> list[browse.Run]:
    """With --incremental, git does not join the runs that continue each other."""
    joined: list[browse.Run] = []
    for run in runs:
        last = joined[-1] if joined else None
        if (
            last
            and (last.commit, last.original_path) == (run.commit, run.original_path)
            and last.original_line + last.lines == run.original_line
        ):
            joined[-1] = replace(last, lines=last.lines + run.lines)
        else:
            joined.append(run)
    return joined


def _unquoted(path: bytes) -> bytes:
    """Git writes an unusual name as a C string, in ASCII."""
    return path[1:-1].decode("unicode_escape").encode("latin-1") if path.startswith(b'"') else path
