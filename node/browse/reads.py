"""Refs, commits, histories, trees and files."""

from itertools import islice

from millpond.cluster.rpc import browse
from millpond.node.browse.scene import LITERAL_PATHS, Lacking, Scene, pathspec
from millpond.node.browse.tasks import NO_BLOB, ListTree, ReadCommits, is_absent
from millpond.node.git.command import Unreadable
from millpond.node.kit import Kit

_MAX_UNSTREAMED = 256 * 1024


async def refs(kit: Kit, question: browse.RefsQuestion) -> browse.Refs:
    table = (await kit.access.for_read(question.route)).refs
    found = islice(table.under(question.prefix, after=question.after), question.limit + 1)
    listed = [browse.Ref(name, *ref) for name, ref in found]
    return browse.Refs(listed[: question.limit], len(listed) > question.limit)


async def commit(question: browse.CommitQuestion, scene: Scene) -> browse.Commit:
    return await scene.commit(await scene.commit_id(question.revision))


async def history(question: browse.HistoryQuestion, scene: Scene) -> browse.History:
    """Git does the walk: pygit2 cannot follow a path."""
    tip = await scene.commit_id(question.revision)
    excluded = None if question.exclude is None else await scene.commit_id(question.exclude)

    async def walk(*options: str) -> list[bytes]:
        command = ("rev-list", *options, tip.decode(), *pathspec(question.path))
        return (await scene.git.run(scene.view, *command, env=LITERAL_PATHS)).split()

    oids = await walk(
        f"--skip={question.skip}",
        f"--max-count={question.limit + 1}",
        *(["--first-parent"] if question.first_parent else []),
        *([f"^{excluded.decode()}"] if excluded else []),
    )

    async def ever_had(path: bytes) -> bool:
        return bool((await scene.find(tip, path)).entry or await walk("--max-count=1", "--full-history"))

    if question.path and not oids and not await ever_had(question.path):
        raise scene.missing("path", question.revision, question.path, ", and never had")
    commits = await scene.ask(ReadCommits(oids[: question.limit]), list[browse.Commit])
    return browse.History(tip, excluded, commits, len(oids) > len(commits))


async def tree(question: browse.TreeQuestion, scene: Scene) -> browse.Tree:
    start = question.start
    revision, path = (start.tree, b"") if start else (question.revision, question.path)
    entry = scene.entry_in(await scene.find(revision, path), revision, path)
    if entry.mode != "folder":
        raise scene.missing("folder", revision, path, _being(entry))
    place = browse.Place(entry.oid, start.indexes if start else ())
    listing = await scene.ask(ListTree(place, question.recursive, question.limit), browse.Tree)
    if not scene.version.record.origin and any(map(is_absent, listing.entries)):
        raise Unreadable
    return listing


async def file(question: browse.PathQuestion, scene: Scene) -> browse.File:
    revision, path = question.revision, question.path
    found = await scene.find(revision, path, _MAX_UNSTREAMED)
    entry = scene.entry_in(found, revision, path)
    if entry.mode in NO_BLOB:
        raise scene.missing("file", revision, path, _being(entry))
    if entry.size is None:
        raise Lacking([entry.oid])
    return browse.File(entry.oid, entry.size, found.content)


def _being(entry: browse.Entry) -> str:
    return f": that is a {'file' if entry.mode == 'executable' else entry.mode}"
