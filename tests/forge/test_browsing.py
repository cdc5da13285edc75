"""Every read through the API, compared with stock git's answer on generated histories."""

import os
from random import Random

import pytest

from tests.forge import histories
from tests.forge.editing import published, refusal
from tests.forge.histories import (
    BRANCHES,
    as_changed,
    as_listed,
    as_logged,
    exact,
    stock,
    stock_changes,
    stock_log,
    stock_tree,
    unpacked,
)

SEED = int(os.environ.get("MILLPOND_BROWSE_SEED", "1"))


@pytest.fixture(scope="module", params=["sha1", "sha256"])
def work(request, tmp_path_factory):
    return histories.generate(tmp_path_factory.mktemp("history"), request.param, f"{SEED} {request.param}")


@pytest.fixture(scope="module")
def browser(cluster, work):
    return cluster.client.browser(published(cluster, work).path)


def test_refs_by_prefix(browser, work):
    form = "--format=%(refname) %(objectname) %(*objectname)"
    everything = stock(work, "for-each-ref", form).split(b"\n")[:-1]
    for prefix in (b"", b"refs/heads/", b"refs/tags/v", b"refs/heads/br\xe4", b"refs/heads/a+b&", b"nothing"):
        listed = [
            b"%b %b %b" % (exact(ref, "name"), ref.id.encode(), (ref.peeled or "").encode())
            for ref in browser.refs(prefix, page_size=2)
        ]
        assert listed == [line for line in everything if line.startswith(prefix)]


def test_one_commit_by_any_name(browser, work):
    tip, merge = work.git("rev-parse", "main"), work.git("rev-list", "-1", "--merges", "main")
    ids = [tip, tip.upper(), tip[:9], f"{merge}^2", work.git("rev-parse", "v20")]
    for revision in [
        "HEAD",
        "HEAD~3",
        "v20",
        "v40^",
        "light",
        "refs/heads/main",
        "tags/v20",
        *BRANCHES,
        *ids,
    ]:
        assert [as_logged(browser.commit(revision))] == stock_log(work, "-1", revision)


def test_history_in_pages(browser, work):
    for branch in BRANCHES:
        assert list(map(as_logged, browser.history(branch, page_size=17))) == stock_log(work, branch)
    first_parents = browser.history("main", first_parent=True, page_size=7)
    assert list(map(as_logged, first_parents)) == stock_log(work, "--first-parent", "main")
    since = browser.history("main", exclude="v20", page_size=7)
    assert list(map(as_logged, since)) == stock_log(work, "v20..main") != []


def test_history_by_path(browser, work):
    ever = set(stock(work, "log", "-z", "--format=", "--name-only", "--no-renames", "main").split(b"\0")) - {
        b""
    }
    assert ever - {entry[0] for entry in stock_tree(work, "-r", "main")}, "no path has been deleted"
    for path in [*sorted(ever), *{path.rpartition(b"/")[0] for path in ever} - {b""}]:
        ours = [each.id.encode() for each in browser.history("main", path=path, page_size=9)]
        assert ours == stock(work, "log", "--format=%H", "main", "--", path).split(), path


def test_trees_and_files(browser, work):
    for revision in ("main", "v40"):
        everything = stock_tree(work, "-r", "-t", revision)
        assert as_listed(browser.tree("", revision, page_size=3)) == stock_tree(work, revision)
        assert as_listed(browser.tree("", revision, recursive=True, page_size=2)) == everything
        for path, mode, oid, _ in everything:
            if mode == "folder":
                assert as_listed(browser.tree(path, revision)) == stock_tree(
                    work, revision, "--", path + b"/"
                )
            elif mode == "submodule":
                assert refusal(browser.read, path, revision).endswith("that is a submodule")
            else:
                assert browser.read(path, revision) == stock(work, "cat-file", "blob", oid)
    path, _, oid, _ = next(each for each in everything if each[1] == "file")
    assert browser.read("", oid) == browser.read(path, work.git("rev-parse", "v40^{tree}"))


def test_comparisons(browser, work):
    random, commits, seen = Random(SEED), work.git("rev-list", "--all").split(), set()
    near = [(commits[n], commits[n + 1]) for n in random.sample(range(len(commits) - 1), 8)]
    for base, head in [*near, *(random.sample(commits, 2) for _ in range(8)), (commits[0], commits[0])]:
        ours, ends = browser.compare(base, head), f"{base}...{head}"
        assert (ours.base, ours.head, ours.merge_base) == (base, head, work.git("merge-base", base, head))
        assert f"{ours.behind}\t{ours.ahead}" == work.git("rev-list", "--left-right", "--count", ends)
        assert as_changed(ours) == stock_changes(work, ends)
        assert exact(ours, "patch") == stock(work, "diff", "--full-index", ends)
        assert not (ours.files_truncated or ours.patch_truncated)
        direct = browser.compare(base, head, direct=True, patch=False)
        assert (as_changed(direct), direct.patch) == (stock_changes(work, base, head), None)
        for file in direct.files[:1]:
            path = exact(file.new or file.old, "path")
            narrow = browser.compare(base, head, direct=True, path=path)
            assert exact(narrow, "patch") == stock(work, "diff", "--full-index", base, head, "--", path)
        seen |= {
            fact for each in direct.files for fact in (each.status, each.binary, (each.new or each.old).mode)
        }
    assert seen >= {"added", "deleted", "modified", "renamed", True, "submodule", "symlink"}


def test_what_one_commit_changed(browser, work):
    root, merge = (work.git("rev-list", "-1", kind, "main") for kind in ("--max-parents=0", "--merges"))
    for commit in ("main", merge, root):
        shown = stock(work, "show", "--format=", "--full-index", "--first-parent", commit)
        assert exact(browser.compare(None, commit), "patch") == shown
    first = browser.compare(None, root)
    assert (first.base, first.merge_base, first.ahead, first.behind) == (None, None, 1, 0)


@pytest.mark.parametrize("kind", ["tar.gz", "zip"])
def test_archives(browser, work, kind):
    folder = next(path for path, mode, *_ in stock_tree(work, "v40") if mode == "folder")
    for prefix, path in ((b"", b""), (b"t\xf6p/-x", b""), (b"top", folder)):
        ours = b"".join(browser.archive("v40", format=kind, prefix=prefix, path=path))
        options = (
            f"--format={kind}",
            b"--prefix=" + (prefix and prefix + b"/"),
            "v40",
            *filter(None, [path]),
        )
        assert unpacked(ours) == unpacked(stock(work, "archive", *options)) != {}
