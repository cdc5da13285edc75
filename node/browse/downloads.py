"""Large files and archives. They take the slots of a clone, and its cache, so a slow client holds no git."""

import hashlib
import os
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial

import msgspec
import structlog

from millpond.cluster.errors import MillpondError
from millpond.cluster.outlet import Stretch
from millpond.cluster.rpc import browse
from millpond.cluster.rpc.messages import GitRequest
from millpond.node.browse import limits
from millpond.node.browse.scene import LITERAL_PATHS, Lacking, Reader, Scene, pathspec
from millpond.node.browse.tasks import is_absent
from millpond.node.git import promises
from millpond.node.git.command import Git
from millpond.node.reads.pack_cache import Key, PackCache
from millpond.node.reads.upload_pack import Transfer

log = structlog.get_logger()

_HELD_BACK = 1024 * 1024
# Git streams a larger file. A smaller one it holds in memory, and for a zip a compressed copy too.
_ARCHIVING = LITERAL_PATHS | {"GIT_CONFIG_PARAMETERS": "'core.bigFileThreshold=128m'"}


async def archivable(question: browse.PathQuestion, scene: Scene) -> browse.Archivable:
    found = await scene.find(question.revision, question.path, kind="commit")
    commit = scene.commit_in(found, question.revision)
    scene.entry_in(found, question.revision, question.path)
    facts = await scene.commit(commit)
    source = facts.tree if facts.committer.time is None else commit
    tags = hashlib.sha256(hex(scene.version.refs.tags_checksum).encode()).digest()
    return browse.Archivable(commit, source, tags)


@dataclass(frozen=True)
class Downloads:
    reader: Reader
    cache: PackCache

    def blob(self, question: browse.BlobQuestion) -> Transfer:
        command = ("cat-file", "blob", question.oid.decode())
        require = partial(_require_blob, question.oid)
        return Transfer(self._answer(question.route, self.reader.kit.git, command, require))

    def archive(self, question: browse.ArchiveQuestion) -> Transfer:
        command = (
            "archive",
            f"--format={question.format}",
            f"--prefix={os.fsdecode(question.prefix)}",
            question.source.decode(),
            *pathspec(question.path),
        )
        require = partial(_require_files, question.source, question.path)
        git = self.reader.kit.git.limited(limits.MEMORY)
        return Transfer(self._answer(question.route, git, command, require, _ARCHIVING))

    async def _answer(
        self,
        route: GitRequest,
        git: Git,
        command: Sequence[str],
        require: Callable[[Scene], Awaitable[None]],
        env: Mapping[str, str] | None = None,
    ) -> AsyncGenerator[bytes | Stretch, None]:
        kit = self.reader.kit

        async def run() -> AsyncGenerator[bytes, None]:
            await self.reader.read(require, route)
            async with kit.admissions.packs.slot(route):
                version = await kit.access.for_read(route)
                async with (
                    kit.views.shared(version, tags=True) as view,
                    git.stream(view, *command, env=env) as output,
                ):
                    with self.reader.explaining(version):
                        async for chunk in _watched(output, self.reader.patience, route):
                            yield chunk

        async with kit.admissions.fetches.slot(route):
            record = (await kit.access.for_read(route)).record
            digest = hashlib.sha256(msgspec.msgpack.encode(list(map(os.fsencode, command)))).digest()
            key = Key(route.set_id, record.id, record.epoch, record.generation, b"download " + digest)
            async with aclosing(self.cache.answer(key, run)) as pieces:
                async for piece in pieces:
                    yield piece


async def _watched(output: AsyncIterator[bytes], patience: float, route: GitRequest) -> AsyncIterator[bytes]:
    async def following() -> bytes:
        # A few small trees can keep git busy for ever, with nothing to write.
        async with limits.within(patience):
            return await anext(output, b"")

    # Until a byte has gone out, the client can be told of a failure, or another replica take over.
    start = bytearray()
    while len(start) < _HELD_BACK and (chunk := await following()):
        start += chunk
    yield bytes(start)
    try:
        while chunk := await following():
            yield chunk
    except MillpondError as error:
        log.warning("a download broke off", repository=route.path, cause=str(error))
        raise


async def _require_blob(oid: bytes, scene: Scene) -> None:
    await scene.find(oid)


async def _require_files(source: bytes, path: bytes, scene: Scene) -> None:
    """All that git will read: the files, and the attributes of the folders above them."""
    entry = scene.entry_in(await scene.find(source, path), source, path)
    if scene.version.record.origin is None:
        return
    absent, entries, names = promises.Ids(), [entry], path.split(b"/") if path else []
    if entry.mode == "folder":
        absent = await promises.absent_below(scene.git, scene.view, entry.oid + b"\n")
    for depth in range(len(names)):
        if attributes := (await scene.find(source, b"/".join([*names[:depth], b".gitattributes"]))).entry:
            entries.append(attributes)
    absent.add(each.oid for each in entries if is_absent(each))
    if absent:
        raise Lacking(absent)
