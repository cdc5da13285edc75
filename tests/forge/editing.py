"""What the tests of commits and merges share: one identity for both Millpond and stock git."""

import os
from datetime import datetime

import pytest

from millpond.client.edit import person
from millpond.cluster.errors import MillpondError
from tests.harness.git import Work

MAIN = "refs/heads/main"
ADA = person("Ada Ł", "ada@example.com", datetime.fromisoformat("2024-02-29T10:00:00-03:30"))
BOB = person("Bob", "bob@example.com", datetime.fromisoformat("2024-03-01T00:00:01+05:45"))
BY_ADA_AND_BOB = {"author": ADA, "committer": BOB}
AS_ADA_AND_BOB = {
    f"GIT_{role}_{field}": value
    for role, who in (("AUTHOR", ADA), ("COMMITTER", BOB))
    for field, value in (("NAME", who.name), ("EMAIL", who.email), ("DATE", who.date.isoformat()))
}


def editor_of(repo):
    return repo.cluster.client.editor(repo.id)


def commit(repo, parent, *changes, branch="main", message="Edit", **options):
    made = editor_of(repo).commit(branch, changes, parent=parent, message=message, **BY_ADA_AND_BOB | options)
    return made.commit


def merge(repo, revision, **options):
    return editor_of(repo).merge("main", revision, **{"message": "Merge"} | BY_ADA_AND_BOB | options)


def refusal(call, *args, **options):
    """As `<status> <message>`."""
    with pytest.raises(MillpondError) as caught:
        call(*args, **options)
    return f"{caught.value.status} {caught.value}"


def published(cluster, work, **fields):
    repo = cluster.create(object_format=work.git("rev-parse", "--show-object-format"), **fields)
    work.git("push", repo.url, "refs/*:refs/*")
    return repo


def stock_commit(work, files=None, message="Edit"):
    """Write the files, or remove those that are None, and commit all that is in the working copy."""
    for name, data in (files or {}).items():
        path = work.path / os.fsdecode(name)
        if data is None:
            work.git("rm", "-rq", "--", b":(literal)" + os.fsencode(name))
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data.encode() if isinstance(data, str) else data)
    work.git("add", "--all")
    work.git("commit", "--quiet", "--allow-empty", "--message", message, env=AS_ADA_AND_BOB)
    return work.git("rev-parse", "HEAD")


def link_submodule(work, path, oid):
    (work.path / path).mkdir(exist_ok=True)
    work.git("update-index", "--add", "--cacheinfo", f"160000,{oid},{path}")


def stock_merge(work, revision, *options):
    """The new commit, or else the paths in conflict."""
    done = work.try_git("merge", *options, "--message", "Merge", revision, env=AS_ADA_AND_BOB)
    if done.returncode == 0:
        return work.git("rev-parse", "HEAD")
    listed = work.try_git("ls-files", "--unmerged", "-z").stdout.split(b"\0")[:-1]
    assert listed, done
    work.git("reset", "--quiet", "--hard")
    return sorted({line.partition(b"\t")[2].removesuffix(b"~HEAD") for line in listed})


def lines(name, **changed):
    """Twenty lines, of which `l3="x"` replaces the third."""
    return "".join(f"{changed.get(f'l{n}', f'line {n} of {name}')}\n" for n in range(1, 21))


def diverge(work, base, ours, theirs):
    """Leaves main checked out, beside the branch topic."""
    stock_commit(work, base, "Base")
    work.git("checkout", "--quiet", "-b", "topic")
    stock_commit(work, theirs, "Theirs")
    work.git("checkout", "--quiet", "main")
    return stock_commit(work, ours, "Ours")


def new_work(tmp_path, object_format):
    return Work.init(tmp_path / object_format, object_format)
