"""Lists a revision's history. Git does the walk, since pygit2 cannot follow a path."""

from functools import partial

from millpond.cluster.rpc import browse
from millpond.node.browse.patterns import Patterns
from millpond.node.browse.reader import LITERAL_PATHS, RepositoryReader, pathspec
from millpond.node.browse.renames import loading_across_renames
from millpond.node.browse.tree_comparison import refusing_faulty_names
from millpond.node.browse.worker_tasks import ReadCommits

_ALL = browse.CommitFilter()


async def history(request: browse.ListCommitsRequest, reader: RepositoryReader) -> browse.History:
    wanted = request.filter if isinstance(request, browse.FilterCommitsRequest) else _ALL
    tip = await reader.commit_id(request.revision)
    excluded = None if request.exclude is None else await reader.commit_id(request.exclude)
    ends = [tip, excluded] if excluded else [tip]
    texts = {"--author=": wanted.author, "--committer=": wanted.committer, "--grep=": wanted.message}
    patterns = Patterns(wanted.matching, texts)
    git = partial(
        reader.git.run, reader.view, env=LITERAL_PATHS | patterns.environment, on_stderr_line=patterns.note
    )

    async def walk(*command: str) -> list[bytes]:
        async with refusing_faulty_names(reader.git, reader.view, *(oid.decode() for oid in ends)):
            with patterns.refusing_bad():
                return (await git(*command, tip.decode(), *pathspec(request.path))).split()

    times = {"since": wanted.since, "until": wanted.until}
    options = [
        *patterns.options,
        *(f"--{name}=@{time} +0000" for name, time in times.items() if time is not None),
        *(["--first-parent"] if request.first_parent else []),
        *([f"^{excluded.decode()}"] if excluded else []),
    ]
    if wanted.follows_renames:
        # With --follow, --skip would also count the commits that are not listed.
        most = f"--max-count={request.skip + request.limit + 1}"
        async with loading_across_renames(reader, tip, request.path, finds_copies=True):
            oids = (await walk("log", "--follow", "--no-mailmap", "--format=%H", most, *options))[
                request.skip :
            ]
    else:
        oids = await walk("rev-list", f"--skip={request.skip}", f"--max-count={request.limit + 1}", *options)

    async def ever_had(path: bytes) -> bool:
        return bool(
            (await reader.find(tip, path)).entry or await walk("rev-list", "--max-count=1", "--full-history")
        )

    if request.path and not oids and not await ever_had(request.path):
        raise reader.missing("path", request.revision, request.path, ", and never had")
    commits = await reader.ask(ReadCommits(oids[: request.limit]), list[browse.Commit])
    return browse.History(tip, excluded, commits, len(oids) > len(commits))
