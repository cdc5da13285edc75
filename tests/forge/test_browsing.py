"""Every read through the API, compared with stock git's answer on generated histories."""

import os
from datetime import UTC, datetime
from random import Random

import pytest

from tests.forge import histories
from tests.forge.editing import published, refusal
from tests.forge.histories import (
    BRANCHES,
    as_blamed,
    as_changed,
    as_listed,
    as_logged,
    as_matched,
    exact,
    stock,
    stock_blame,
    stock_changes,
    stock_grep,
    stock_last_commit,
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


def test_many_commits_and_files_in_one_call(browser, work):
    revisions = [*work.git("rev-list", "--all").split(), "v20", "main~2", *BRANCHES]
    found = browser.commits(["absent", *revisions, "main^{tree}", "1" * len(revisions[0])])
    assert [found[0], *found[-2:]] == [None] * 3
    assert list(map(as_logged, found[1:-6])) == stock_log(work, "--no-walk=unsorted", *revisions[:-6]) + [
        stock_log(work, "-1", each)[0] for each in ("v20", "main~2")
    ]
    assert found[-6:-2] == list(map(browser.commit, BRANCHES))

    entries = [
        (revision, *each)
        for revision in (BRANCHES[2], "v40~")
        for each in stock_tree(work, "-r", "-t", revision)
    ]
    files = browser.files([(path, revision) for revision, path, *_ in entries], max_size=150)
    for (_, path, mode, oid, size), file in zip(entries, files, strict=True):
        if size is None:
            assert file is None
        else:
            assert as_listed([file]) == [(path, mode, oid, size)]
            content = None if file.content is None else exact(file, "content")
            assert content == (stock(work, "cat-file", "blob", oid) if size <= 150 else None)
    assert {each and each.content is None for each in files} == {None, True, False}


def test_each_entrys_last_commit(browser, work):
    for revision in (*BRANCHES[:2], "v60"):
        entries = list(browser.tree("", revision, recursive=True, last_commit=True, page_size=25))
        assert as_listed(entries) == stock_tree(work, "-r", "-t", revision)
        expected = {
            exact(each, "path"): stock_last_commit(work, revision, exact(each, "path")) for each in entries
        }
        assert {exact(each, "path"): each.last_commit.id for each in entries} == expected
        for each in browser.tree("src", revision, last_commit=True, page_size=3):
            assert each.last_commit.id == expected[exact(each, "path")]
    assert entries[0].last_commit == browser.commit(entries[0].last_commit.id)


def test_blame_and_history_across_renames(browser, work):
    files, renamed = [each for each in stock_tree(work, "-r", "main") if each[3] is not None], 0
    for path, *_ in files:
        runs = as_blamed(browser.blame(path, "main", page_size=1))
        assert runs == stock_blame(work, "main", "--", path), path
        if runs and runs[-1][1] > 2:
            some = browser.blame(path, "main", first_line=3, last_line=1000)
            assert as_blamed(some) == stock_blame(work, "-L3,", "main", "--", path)
        renamed += any(run[3] != path for run in runs)
        ours = [each.id.encode() for each in browser.history("main", path=path, follow=True, page_size=3)]
        assert ours == stock(work, "log", "--follow", "--format=%H", "main", "--", path).split(), path
    assert renamed


def test_searches(browser, work):
    for query, options, flags in (
        (b"9 \xe9", {}, ["-F"]),
        (b"LINE 1", {"ignore_case": True}, ["-F", "-i"]),
        (b"--git", {}, ["-F"]),
        (b"^line [0-9]{1,8} ", {"regex": True}, ["-E"]),
    ):
        ours = as_matched(browser.search(query, "main", page_size=20, **options))
        assert ours == stock_grep(work, *flags, "-e", query) != []
    assert list(browser.search("LINE")) == list(browser.search("l.ne")) == []
    for folder in (each[0] for each in stock_tree(work, "v40") if each[1] == "folder"):
        assert as_matched(browser.search("1", "v40", path=folder)) == stock_grep(
            work, "1", revision="v40", path=folder
        )

    files = stock_tree(work, "-r", "main")
    for query in (b"", *{each[0][-3:] for each in files}):
        ours = as_listed(browser.search_paths(query, "main", page_size=4))
        assert ours == [each for each in files if query in each[0]] != []
    assert (
        as_listed(browser.search_paths("ŻÓŁ", ignore_case=True))
        == [each for each in files if "żół".encode() in each[0]]
        != []
    )
    assert as_listed(browser.search_paths("src/d", path="src")) == [
        each for each in files if b"src/d" in each[0]
    ]


def test_history_by_author_date_and_message(browser, work):
    early, late = (int(work.git("log", "-1", "--format=%ct", each)) for each in ("v20", "v60"))
    since, until = (datetime.fromtimestamp(each, UTC) for each in (early, late))
    for options, flags in (
        ({"author": b"Ren\xe9"}, [b"--author=Ren\xe9"]),
        (
            {"author": "ADA", "committer": "BOB@", "ignore_case": True},
            ["-i", "--author=ada", "--committer=bob@"],
        ),
        ({"message": "é 1"}, ["--grep=é 1"]),
        (
            {"message": "^(why|é)", "regex": True, "first_parent": True},
            ["-E", "--grep=^(why|é)", "--first-parent"],
        ),
        ({"since": since, "until": until}, [f"--since={early}", f"--until={late}"]),
        ({"until": until, "path": "src", "author": "Ada"}, [f"--until={late}", "--author=Ada", "--", "src"]),
    ):
        ours = list(map(as_logged, browser.history("main", page_size=9, **options)))
        assert ours == stock_log(work, "main", *flags) != [], options
    assert list(browser.history(message="C.ange")) == list(browser.history(committer="Ada")) == []


def test_refs_that_contain_a_commit_and_refs_by_date(browser, work):
    def theirs(*options):
        return stock(work, "for-each-ref", "--format=%(refname)", *options).split(b"\n")[:-1]

    def ours(*prefix, **options):
        return [exact(ref, "name") for ref in browser.refs(*prefix, page_size=3, **options)]

    for commit in ("v20", "light", *BRANCHES, *work.git("rev-list", "--all").split()[::9]):
        assert ours(contains=commit) == theirs("--contains", commit)
    assert ours(sort="newest") == theirs("--sort=-creatordate")
    assert ours(sort="oldest") == theirs("--sort=creatordate")
    assert ours("refs/tags/", sort="newest", contains="v20") == theirs(
        "--sort=-creatordate", "--contains=v20", "refs/tags"
    )
    for ref in browser.refs(commit=True, page_size=3):
        assert [as_logged(ref.commit)] == stock_log(work, "-1", exact(ref, "name"))


def test_annotated_tag_by_name_or_id(browser, work):
    tag = browser.tag("v20")
    form = "--format=%(objectname)|%(tag)|%(object)|%(type)|%(taggername)|%(taggerdate:unix)|%(contents)"
    ours = (
        tag.id,
        tag.name,
        tag.target,
        tag.target_type,
        tag.tagger.name,
        f"{tag.tagger.date.timestamp():.0f}",
    )
    assert "|".join([*ours, tag.message]) == work.git("for-each-ref", form, "refs/tags/v20")
    assert browser.tag(tag.id) == browser.tag("refs/tags/v20") == tag
    assert tag.signature is browser.signature("v20") is None
    assert refusal(browser.tag, "light").endswith("has no annotated tag 'light'")
