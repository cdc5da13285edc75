"""Blame, searches, batches and signatures at their limits, with bad input, and on partial repositories."""

import subprocess
from contextlib import closing
from urllib.parse import urlencode

import pytest

from millpond import Client
from millpond.node.browse.objects import ObjectReader
from millpond.node.browse.search import MAX_TEXT
from millpond.node.browse.worker_tasks import PAGE_BYTES, ReadSignature, ReadTag
from millpond.node.git.command import Git
from tests.forge.editing import lines, new_work, published, refusal, stock_commit
from tests.forge.histories import as_blamed, as_matched, exact, stock, stock_blame, stock_grep
from tests.harness.faulty import write
from tests.harness.ssh import new_key, public_text
from tests.harness.wire import Direct


def browser_of(repo):
    return repo.cluster.client.browser(repo.id)


def test_bad_input_is_named(cluster, work):
    stock_commit(work, {"a/b": "one\ntwo", "empty": ""})
    repo = published(cluster, work)
    for route, query, said in (
        ("blame", {}, "400 the parameter 'path' is required"),
        ("blame", {"path": "a"}, "404 has no file 'a' at 'HEAD': that is a folder"),
        ("blame", {"path": "c", "revision": "main"}, "404 has no path 'c' at 'main'"),
        ("blame", {"path": "b", "revision": work.git("rev-parse", "main:a")}, "404 has no commit"),
        ("blame", {"path": "a/b", "first_line": 0}, "400 'first_line' must be a line's number"),
        ("blame", {"path": "a/b", "first_line": 3}, "400 first_line is 3, and 'a/b' ends with line 2"),
        ("blame", {"path": "a/b", "first_line": 2, "last_line": 1}, "400 last_line is 1"),
        ("blame", {"path": "a/b", "cursor": "x"}, "400 cursor must be"),
        ("search", {}, "400 the parameter 'query' is required"),
        ("search", {"query": ""}, "400 'query' must have some text"),
        ("search", {"query": "one\ntwo"}, "400 no NUL or line feed"),
        ("search", {"query": "a(", "regex": "true"}, "400 bad regular expression in 'a(': Unmatched"),
        ("search", {"query": "[é", "regex": "true", "ignore_case": "true"}, "400 bad regular expression"),
        ("search", {"query": "(" + "a" * 2000, "regex": "true"}, "400 aaa': Unmatched"),
        ("search", {"query": "(" + "\u2028fatal: x" * 3, "regex": "true"}, "400 x': Unmatched"),
        ("search", {"query": r"(|)(\1\1)*", "regex": "true"}, "413 ran out of stack"),
        ("search", {"query": "x", "path": "c"}, "404 has no path 'c' at 'HEAD'"),
        (
            "search",
            {"query": "x", "revision": work.git("rev-parse", "main:a/b")},
            "404 has no commit or tree",
        ),
        ("search-paths", {"query": "x", "path": "a/b"}, "404 that is a file"),
        ("commits", {"follow": "true"}, "400 follow=true needs the 'path'"),
        ("commits", {"since": "yesterday"}, "400 'since' must be a time"),
        ("commits", {"until": "2024-01-01T00:00:00"}, "400 'until' must be a time"),
        ("commits", {"author": "(", "regex": "true"}, "400 bad regular expression in '('"),
        ("commits", {"message": "(", "regex": "true"}, "400 bad regular expression in '('"),
        ("refs", {"contains": "absent"}, "404 has no revision 'absent'"),
        ("refs", {"sort": "size"}, "400 'sort' must be name or newest or oldest"),
        ("tree", {"last_commit": "true", "revision": work.git("rev-parse", "main:a")}, "404 has no commit"),
        ("tags/main", {}, "404 has no annotated tag 'main'"),
        ("signature", {"revision": "1" * 40}, "404 has no revision"),
    ):
        status, body = cluster.request("GET", f"{repo.route}/{route}?{urlencode(query)}")
        assert status == int(said[:3]) and said[4:] in body["error"]["message"], (route, query, body)
    browser = browser_of(repo)
    assert refusal(browser.files, ["a/b", "../c"]).startswith("400 '../c' cannot be a files[1].path")
    assert refusal(browser.commits, "main") == "400 revisions is a list, such as ['main']"
    assert cluster.request("POST", f"{repo.route}/batch-commits", {"revisions": ["main"] * 1001})[0] == 400
    assert list(browser.blame("empty")) == list(browser.blame("empty", last_line=50)) == []
    assert [run.lines for run in browser.blame("a/b", first_line=2, last_line=50)] == [1]


def test_search_knows_letters_beyond_ascii_and_cuts_long_lines(cluster, work):
    long = "x" + "é" * 400_000 + " needle"
    files = {"a": f"{long}\n{long}\nneedle\r\nÉcole", "b": b"\xff \xc3\xa9cole\n", "bin": b"\0needle"}
    stock_commit(work, files | {"late": b"." * 9000 + b"\nneedle\0nul\n"})
    browser = browser_of(published(cluster, work))
    assert [(each.path, each.line, each.text, each.truncated) for each in browser.search("needle")] == [
        ("a", 1, long[: MAX_TEXT // 2], True),
        ("a", 2, long[: MAX_TEXT // 2], True),
        ("a", 3, "needle\r", False),
        ("late", 2, "needle\0nul", False),
    ]
    for query, options in (("école", {"ignore_case": True}), ("[éÉ]col", {"regex": True})):
        assert [(each.path, each.line) for each in browser.search(query, **options)] == [("a", 4), ("b", 1)]


def test_literal_text_stays_literal_after_a_backslash_and_an_e(cluster, work):
    special = r"\E.[a]\(b)*+?{1}|^$"
    tip = stock_commit(work, {"a": f"App\\Error\nApprror\n{special}\n"}, f"App\\Error\n\n{special}")
    stock_commit(work, message="Apprror")
    browser = browser_of(published(cluster, work))
    for text, line in ((r"App\Error", 1), (special, 3)):
        for options in ({}, {"ignore_case": True}):
            assert [each.line for each in browser.search(text, **options)] == [line]
            assert [each.id for each in browser.history(message=text, author="--", **options)] == []
            assert [each.id for each in browser.history(message=text, author="Ł", **options)] == [tip]
    assert list(browser.history(message=r"App\Error", author="A.a")) == []


def test_full_batch_says_so_and_the_client_asks_for_the_rest(cluster, work):
    files = {f"f{n}": b"%d" % n * 1_000_000 for n in range(7)}
    tip = stock_commit(work, files)
    repo = published(cluster, work)
    asked = {"files": [{"path": name} for name in files], "max_size": 2**20}
    first = cluster.api("POST", f"{repo.route}/batch-files", asked)
    assert (len(first["items"]), first["truncated"]) == (5, True)
    found = browser_of(repo).files([*files, ("f0", "absent")], max_size=2**20)
    assert [each and exact(each, "content") for each in found] == [*files.values(), None]
    assert [each.id for each in browser_of(repo).commits(["main"] * 1001)] == [tip] * 1001
    assert browser_of(repo).files(["x" * 2000] * 999 + ["f0"])[-1].size == 1_000_000
    assert not cluster.sql("SELECT FROM audit_records WHERE action IN ('read_files', 'read_commits')")


def test_push_between_two_pages_shifts_nothing_and_the_next_read_sees_it(cluster, work):
    stock_commit(work, {"a": "x1\n", "b": "x\n"})
    stock_commit(work, {"a": "x1\nx2\n"})
    work.git("branch", "other")
    repo = published(cluster, work)
    browser = browser_of(repo)

    def begin():
        return [
            browser.blame("a", page_size=1),
            browser.search("x", page_size=1),
            browser.tree(last_commit=True, page_size=1),
            browser.history(path="a", follow=True, page_size=1),
        ]

    before, under_way = list(map(list, begin())), begin()
    first = list(map(next, under_way))
    tip = stock_commit(work, {"a": "x0\nx1\nx2\n", "b": "y\n"})
    work.git("push", repo.url, "main")
    assert [[one, *rest] for one, rest in zip(first, under_way, strict=True)] == before
    run, match, entry, commit = map(next, begin())
    assert (run.commit, match.text, entry.last_commit.id, commit.id) == (tip, "x0", tip, tip)


def test_a_repeat_comes_from_the_cache(new_cluster, work):
    cluster = new_cluster(1)
    stock_commit(work, {"a": "x\n"})
    browser = browser_of(published(cluster, work))

    def read():
        return [
            list(each) for each in (browser.blame("a"), browser.search("x"), browser.tree(last_commit=True))
        ]

    def hits_and_misses():
        status = Direct(cluster, cluster.nodes[0]).status()
        return status.load.cache_hits, status.load.cache_misses

    first = read()
    assert hits_and_misses() == (0, 3)
    assert read() == first
    assert hits_and_misses() == (3, 3)


def test_hidden_refs_stay_hidden_after_an_admin_has_listed_them(cluster, work):
    tip = work.commit()
    work.git("branch", "secret")
    work.git("tag", "blob", "main:file")
    repo = published(cluster, work)
    repo.update(hidden_refs=["secret"])
    reader = Client(cluster.url, cluster.client.create_token(["*"], "read").token).browser(repo.id)
    for options in ({"contains": "main"}, {"sort": "oldest"}, {"commit": True}):
        names = [{ref.name for ref in each.refs(**options)} for each in (browser_of(repo), reader)]
        assert names[0] - names[1] == {"refs/heads/secret"}
    assert [(ref.name, ref.commit and ref.commit.id) for ref in reader.refs(sort="oldest", commit=True)] == [
        ("refs/tags/blob", None),
        ("refs/heads/main", tip),
    ]
    assert reader.commits(["secret"]) == reader.files(["file"], "secret") == [None]
    assert refusal(next, reader.refs(contains="secret")).startswith("404")


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_signatures_that_git_made_verify_against_the_signed_text(cluster, tmp_path, object_format):
    work, key = new_work(tmp_path, object_format), new_key(tmp_path)
    signing = ("-c", "gpg.format=ssh", "-c", f"user.signingKey={key}")
    message = b"Caf\xe9\n\ngpgsig not a field\n-----BEGIN PGP SIGNATURE-----\n quoted\n"
    work.git(*signing, "-c", "i18n.commitEncoding=latin1", "commit", "-S", "--allow-empty", "-m", message)
    work.git(*signing, "tag", "--sign", "-m", message, "v1")
    (tmp_path / "signers").write_text(f"ada {public_text(key)}\n")
    browser = browser_of(published(cluster, work))

    def verifies(signed, extra=b""):
        (tmp_path / "signature").write_text(signed.signature)
        command = ["ssh-keygen", "-Y", "verify", "-n", "git", "-I", "ada", "-f", "signers", "-s", "signature"]
        text = exact(signed, "signed_text") + extra
        return subprocess.run(command, input=text, cwd=tmp_path, capture_output=True).returncode == 0

    for signed in (browser.signature("main"), browser.tag("v1").signature):
        assert verifies(signed) and not verifies(signed, b"\n")
    assert exact(browser.tag("v1"), "message") == message


def test_large_signed_object_never_reaches_the_node_whole(work):
    tip, text = work.commit(), "x" * 3 * PAGE_BYTES
    armor = "-----BEGIN PGP SIGNATURE-----"
    commit = write(work, "commit", f"tree {work.git('rev-parse', 'main^{tree}')}\ngpgsig {armor}\n\n{text}")
    tag = write(work, "tag", f"object {tip}\ntype commit\ntag v\n\n{armor}\n{text}")
    with closing(ObjectReader(Git("git"), work.path / ".git")) as objects:
        for signed in (
            ReadSignature(commit.encode()).perform(objects),
            ReadTag(tag.encode()).perform(objects).signed,
        ):
            assert PAGE_BYTES < len(signed.signature + signed.text) < 2 * PAGE_BYTES


def test_pre_receive_check_reads_the_pushed_commits_as_others_will(cluster, work, receiver):
    stock_commit(work, {".mailmap": "Mapped <m@example.com> <ada@example.com>\n"})
    repo, seen = published(cluster, work), []
    cluster.client.set_pre_receive(repo.id, receiver.url)
    tip = stock_commit(work, {"a": "needle\n"})

    def read(browser):
        return [
            [each.id for each in browser.history(tip, path="a", follow=True, author="ada@")],
            [run.commit for run in browser.blame("a", tip)],
            [each.last_commit.id for each in browser.tree("", tip, last_commit=True)][1:],
            [tip for _ in browser.search("needle", tip)],
            [each.id for each in browser.commits([tip])],
        ]

    def answer(question):
        seen.extend(read(Client(cluster.url, question["token"]).browser(repo.id)))
        return {"allow": False}

    receiver.answer = answer
    assert work.try_git("push", repo.url, "main").returncode
    assert seen == [[tip]] * 5
    assert refusal(next, browser_of(repo).blame("a", tip)).startswith("404")


def test_partial_repository_loads_what_each_read_needs_in_few_requests(cluster, origin):
    work = origin.work
    stock_commit(
        work, {"never/read": "no\n", "old": lines("f"), **{f"doc/{n}": f"text {n}\n" for n in range(9)}}
    )
    changed = {}
    for n in range(1, 9):
        changed[f"l{n}"] = f"change {n}"
        stock_commit(work, {"old": lines("f", **changed)} if n < 5 else {"new": lines("f", **changed)})
        if n == 4:
            stock_commit(work, {"old": None, "new": lines("f", **changed, l20="moved"), "doc/8": None})
    browser = browser_of(cluster.import_from(origin, filter="blob:none", visibility="public").fork())

    def loads(read):
        origin.requests.clear()
        return read(), [len(wanted) for wanted in origin.pack_requests]

    assert loads(lambda: len(list(browser.tree(recursive=True, last_commit=True)))) == (12, [])
    assert loads(lambda: len(list(browser.search_paths("doc")))) == (8, [])
    by_id = [("", work.git("rev-parse", "main:doc/1")), ("", "1" * 40)]
    assert loads(lambda: [each and each.content for each in browser.files(["doc/0", *by_id])]) == (
        ["text 0\n", "text 1\n", None],
        [2],
    )
    assert loads(lambda: as_matched(browser.search("text", path="doc"))) == (stock_grep(work, "text"), [6])
    # The versions of each name, and between them the files that the rename could have come from.
    assert loads(lambda: as_blamed(browser.blame("new"))) == (
        stock_blame(work, "main", "--", "new"),
        [5, 2, 4],
    )
    followed = stock(work, "log", "--follow", "--format=%H", "main", "--", "new").decode().split()
    assert loads(lambda: [each.id for each in browser.history(path="new", follow=True)]) == (followed, [1])
    assert len(followed) == 10
