"""Where a pushed pack is checked, out of reach of every reader."""

import hashlib
import os
from collections.abc import AsyncIterator, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path

import structlog

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import ObjectFormat
from millpond.cluster.state.rejections import MISSING_LINK
from millpond.node.git import fault_check, promisor
from millpond.node.git.command import Git, GitFailed
from millpond.node.git.fault_check import FoundFaults
from millpond.node.git.id_tables import ids_in_indexes
from millpond.node.git.lfs_search import PointerSearch
from millpond.node.git.packs import NewPack
from millpond.node.git.small_packs.encoding import WrittenPack
from millpond.node.storage import disk

log = structlog.get_logger()

_EMPTY_PACK_HEADER = b"PACK\0\0\0\2\0\0\0\0"
_MAX_TIPS_IN_PROCESS = 64


class BadPack(InvalidRequest):
    """The fault is in the pack itself, so every replica would refuse it."""

    code = "bad_pack"


@dataclass(frozen=True)
class Tip:
    """An object that a ref is to point at."""

    kind: str
    peeled: bytes | None = None


class Quarantine:
    """A folder with at most one incoming pack, which is `received`.

    Each check takes a `view`: a scratch repository with the live packs, and no retired one.
    """

    _checks_on_receipt = True

    def __init__(
        self, git: Git, folder: Path, object_format: ObjectFormat, *, accept_faults: bool = False
    ) -> None:
        self._git = git
        self._folder = folder
        self._format = object_format
        self.accept_faults = accept_faults
        self.faults = FoundFaults()
        self.received: NewPack | None = None

    async def receive(self, view: Path, chunks: AsyncIterator[bytes]) -> None:
        """Stored objects have no dangling link, so refusing any new one is the whole connectivity check."""
        empty = empty_pack(self._format)
        start, whole = await peek(chunks, len(empty))
        if start == empty:
            return
        await blocking((self._folder / "pack").mkdir, parents=True, exist_ok=True)
        strict = [self._git.strict] if self._checks_on_receipt else []
        stdout = await self._index_pack(view, *strict, "--stdin", "--fix-thin", stdin=whole)
        name = stdout.partition(b"\n")[0].split()[1].decode()
        self.received = await blocking(NewPack.read, self._folder / "pack", name)
        await self.require_faults_accepted(view)

    async def take_checked(self, written: WrittenPack) -> None:
        """Store a pack that has passed the check in this process, so that git can read its objects."""

        def write() -> None:
            (self._folder / "pack").mkdir(parents=True)
            for name, file in written.pack.files.items():
                disk.write(self._folder / "pack" / name, written.contents[file])

        await blocking(write)

    async def check_again(self, view: Path) -> None:
        """Check the received pack once more, as after a prune, which may have removed what it needs."""
        if self.received:
            pack = os.path.relpath(self.received.sources[self.received.pack.data], view)
            await self._index_pack(view, self._git.strict, "--verify", pack)
            await self.require_faults_accepted(view)

    async def require_faults_accepted(self, view: Path) -> None:
        """Without `accept_faults`, the pack may have only the faults that the view has already."""
        if self.accept_faults or not (faults := self.faults.all):
            return
        if self.faults.is_complete and self.received:
            with blaming_the_pack():
                faults = await fault_check.not_yet_accepted(
                    self._git,
                    faults,
                    [self.received],
                    self._format,
                    stored=view,
                    whole=view,
                    env=self._environment(view),
                )
        if faults:
            raise BadPack(fault_check.refusal(faults))

    async def find_tips(self, view: Path, oids: Collection[bytes]) -> dict[bytes, Tip]:
        """Look up each id. Those that do not exist are left out."""
        if not oids:
            return {}
        in_process = self._format == "sha1" and len(oids) <= _MAX_TIPS_IN_PROCESS
        if in_process and await blocking(self._are_all_commits, view, oids):
            return dict.fromkeys(oids, Tip("commit"))
        queries = b"".join(b"%b\n%b^{}\n" % (oid, oid) for oid in oids)
        options = ("--batch-check=%(objectname) %(objecttype)", "--buffer")
        stdout = await self._git.run(view, "cat-file", *options, stdin=queries, env=self._environment(view))
        return await blocking(_parse_tips, stdout)

    async def is_ancestor(self, view: Path, older: bytes, newer: bytes) -> bool:
        return await self._merge_base(view, "--is-ancestor", older.decode(), newer.decode())

    async def are_related(self, view: Path, one: bytes, other: bytes) -> bool:
        return await self._merge_base(view, one.decode(), other.decode())

    def pointer_search(self, view: Path) -> PointerSearch:
        return PointerSearch(self._git, view, self._environment(view))

    async def git(self, view: Path, *args: str, stdin: bytes = b"") -> bytes:
        """Run a command that sees the quarantined objects as well as the view's."""
        return await self._git.run(view, *args, stdin=stdin, env=self._environment(view))

    def stream(
        self, view: Path, *args: str, stdin: bytes = b""
    ) -> AbstractAsyncContextManager[AsyncIterator[bytes]]:
        """The same, for output of any length."""
        return self._git.stream(view, *args, stdin=stdin, env=self._environment(view))

    async def part_of(
        self, view: Path, packs: Sequence[NewPack], tips: Iterable[bytes], known: Iterable[bytes], into: Path
    ) -> NewPack | None:
        """A pack with those objects of `packs` that `tips` need, if the repository has what `known` reach."""
        env, ends = self._environment(view), await blocking(walk_between, tips, known)
        walk = (
            "rev-list",
            "--objects",
            "--no-object-names",
            "--missing=allow-any",
            "--ignore-missing",
            "--stdin",
        )
        reached = await promisor.collect(self._git, view, walk, ends, env, rb"^([0-9a-f]+)$")
        indexes = [each.sources[each.pack.index] for each in packs]
        if not (needed := await reached.among(await blocking(ids_in_indexes, indexes, self._format))):
            return None
        await blocking(into.mkdir, parents=True)
        command = ("pack-objects", "--quiet", "--delta-base-offset", os.path.relpath(into / "pack", view))
        name = await self._git.run(view, *command, stdin=needed.lines(), env=env)
        return await blocking(NewPack.read, into, name.decode().strip())

    async def _merge_base(self, view: Path, *options: str) -> bool:
        """False too if either object is missing, or leads to no commit."""
        try:
            await self._git.run(view, "merge-base", *options, env=self._environment(view))
        except GitFailed as failure:
            if failure.killed:
                raise
            return False
        return True

    def _are_all_commits(self, view: Path, oids: Collection[bytes]) -> bool:
        """The usual push, answered without starting a process."""
        try:
            # It takes 10 MiB and slows the start. Only a leader needs it, and not for small pushes.
            import pygit2
        except Exception as error:
            log.warning("cannot load pygit2, so git checks this push", why=str(error))
            return False

        database = pygit2.Odb()
        try:
            for folder in [view / "objects", *([self._folder] if self.received else [])]:
                database.add_backend(pygit2.OdbBackendPack(str(folder)), 1)
            kinds = [database.read_header(oid.decode())[0] for oid in oids]
        except (KeyError, pygit2.GitError):
            return False
        return all(kind == pygit2.enums.ObjectType.COMMIT for kind in kinds)

    async def _index_pack(self, view: Path, *args: str, stdin: AsyncIterator[bytes] | bytes = b"") -> bytes:
        with blaming_the_pack():
            return await self._git.run(
                view,
                "index-pack",
                *args,
                stdin=stdin,
                env=self._environment(view),
                on_stderr_line=self.faults.read_warning,
            )

    def _environment(self, view: Path) -> dict[str, str]:
        if not self._folder.exists():
            return {}
        quarantine = os.path.relpath(self._folder, view)
        return {"GIT_OBJECT_DIRECTORY": quarantine, "GIT_ALTERNATE_OBJECT_DIRECTORIES": "objects"}


def walk_between(tips: Iterable[bytes], known: Iterable[bytes]) -> bytes:
    """The input of `git rev-list --stdin`."""
    return b"".join([*(b"%b\n" % oid for oid in set(tips)), *(b"^%b\n" % oid for oid in set(known))])


def empty_pack(object_format: ObjectFormat) -> bytes:
    return _EMPTY_PACK_HEADER + hashlib.new(object_format, _EMPTY_PACK_HEADER).digest()


@contextmanager
def blaming_the_pack() -> Iterator[None]:
    """Turn a failure of git into BadPack, unless its cause lies with this node."""
    try:
        yield
    except GitFailed as failure:
        if failure.killed or failure.blames_stored_pack or failure.blames_machine:
            raise
        raise BadPack(_explain(failure.cause)) from None


async def start_of(chunks: AsyncIterator[bytes], size: int) -> bytes:
    """Take all of a stream, or more than `size` bytes of it."""
    start = b""
    while len(start) <= size and (chunk := await anext(chunks, None)) is not None:
        start += chunk
    return start


async def peek(chunks: AsyncIterator[bytes], size: int) -> tuple[bytes, AsyncIterator[bytes]]:
    """The start of a stream, and the stream from its start."""
    start = await start_of(chunks, size)

    async def whole() -> AsyncIterator[bytes]:
        yield start
        async for chunk in chunks:
            yield chunk

    return start, whole()


def _parse_tips(stdout: bytes) -> dict[bytes, Tip]:
    lines = [line.split() for line in stdout.splitlines()]
    return {
        oid: Tip(kind.decode(), peeled if kind == b"tag" else None)
        for (oid, kind), (peeled, inner) in zip(lines[::2], lines[1::2], strict=True)
        if b"missing" not in (kind, inner)
    }


def _explain(cause: str) -> str:
    if "did not receive expected object" in cause or "unresolved delta" in cause:
        return f"{MISSING_LINK} ({cause})"
    if "early EOF" in cause:
        return "the pack is cut off"
    if "fsck error" in cause:
        return f"the pack has a malformed or unsafe object ({cause})"
    return f"the pack is corrupt ({cause})"
