"""What the push rules count as new, what a refusal leaves behind, and how the rules are kept."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from millpond.client.edit import write
from millpond.cluster.git import rule_patterns
from millpond.tools.backup import restore_backup, take_backup
from millpond.tools.importing import import_from_cluster
from tests.forge.editing import commit, refusal
from tests.harness.issuer import Forge
from tests.harness.repo import Repo
from tests.harness.wire import ZERO, pack_of, raw_push
from tests.rules.ways import Sync

SMALL_FILES = {"max_file_size": 1000}


def traces_of(cluster, data):
    """The files of the nodes' sets that have these bytes, which must not compress."""
    files = (
        Path(folder, name)
        for node in cluster.nodes
        for folder, _, names in os.walk(node.data_dir / "sets")
        for name in names
    )
    found = []
    for file in files:
        with suppress(FileNotFoundError):
            found += [file] if data[100:164] in file.read_bytes() else []
    return found


def test_an_unreachable_commit_is_as_new_as_a_pushed_one(http):
    large = http.work.commit("large", os.urandom(2000))
    http.work.git("push", http.url, "HEAD:refs/heads/gone")
    http.work.git("push", http.url, ":gone")
    http.repo.update(push_rules=SMALL_FILES)
    for ref, old in (("refs/heads/main", http.work.git("rev-parse", "HEAD~")), ("refs/tags/v1", ZERO)):
        report = raw_push(http.repo, [(old, large, ref)], pack_of(http.work, objects=True))
        assert report[1].startswith(f"ng {ref} refused by max_file_size: commit {large}")


def test_history_from_before_a_rule_stays_usable_but_does_not_reach_the_default_branch(http):
    work = http.work
    work.git("push", http.url, "main:refs/heads/stale")
    work.commit("on-main", os.urandom(2000))
    work.git("checkout", "--quiet", "-b", "side")
    aside = work.commit("aside", os.urandom(2000))
    work.git("push", http.url, "main", "side")
    http.repo.update(push_rules=SMALL_FILES)
    work.commit()
    work.git("push", http.url, "side", "side:refs/tags/v1", "main:stale", "main:refs/heads/fresh")
    assert f"commit {aside} has 'aside'" in http.refusal()


def test_linear_history_on_one_branch_is_not_got_around_through_another(http):
    work = http.work
    http.repo.update(push_rules={"linear_history": ["main", "release/*"]})
    work.git("merge", "--no-ff", work.git("commit-tree", "-p", "HEAD", "-m", "aside", "HEAD^{tree}"))
    assert http.refusal("refs/heads/topic") is None
    assert "is a merge" in http.refusal() and "is a merge" in http.refusal("refs/heads/release/1")


def test_what_a_merge_itself_adds_and_what_a_tag_names_directly(http):
    work = http.work
    http.repo.update(push_rules=SMALL_FILES | {"forbidden_paths": ["/config/secrets/"]})
    side = work.git("commit-tree", "-p", "HEAD", "-m", "aside", "HEAD^{tree}")
    work.commit("config/secrets/a\nb")
    evil = work.git("commit-tree", "-p", "HEAD~", "-p", side, "-m", "merge", "HEAD^{tree}")
    blob = work.git("hash-object", "-w", "--stdin", stdin=os.urandom(2000))
    work.git("tag", "--annotate", "--message=A file", "file", blob)
    tree = work.git("rev-parse", "HEAD^{tree}")
    told = work.try_git(
        "push", http.url, f"{evil}:refs/heads/evil", "file", f"{tree}:refs/tags/tree"
    ).stderr.decode()
    assert f"commit {evil} has 'config/secrets/a\\nb'" in told
    assert f"blob {blob} has 2,000 bytes" in told and f"tree {tree} has 'config/secrets/a\\nb'" in told
    assert list(http.repo.refs()) == ["refs/heads/main"]


def test_a_merge_does_not_bring_a_deleted_file_back_to_the_default_branch(http):
    work, old = http.work, http.work.commit("key.pem")
    work.git("rm", "key.pem")
    work.commit()
    assert http.refusal() is None
    http.repo.update(push_rules={"forbidden_paths": ["*.pem"]})
    work.git(
        "reset", "--hard", work.git("commit-tree", "-p", old, "-p", "HEAD", "-m", "Back", f"{old}^{{tree}}")
    )
    assert "has 'key.pem'" in http.refusal()


def test_a_sync_stores_nothing_of_a_ref_that_is_refused_for_its_name(new_way):
    way = new_way(Sync)
    way.repo.update(push_rules={"branch_name": "^topic/"})
    good = way.work.commit()
    way.work.git("checkout", "--quiet", "--detach")
    bad = way.work.commit()
    assert "branch_name" in way.refusal("refs/heads/bad")
    assert way.repo.refs() == {"refs/heads/main": good} and not way.repo.can_fetch(bad)


def test_a_copy_keeps_the_rules_and_its_catch_up_passes_them(http):
    client, path, tip = http.cluster.client, http.cluster.unused_path(), http.work.git("rev-parse", "HEAD")
    http.repo.update(reserved_refs=["refs/pull/*"])
    import_from_cluster(client, client, [http.repo.path], to=path)
    client.editor(http.repo.id).update_refs([("refs/pull/1/head", None, tip)])
    (copy,) = import_from_cluster(client, client, [http.repo.path], to=path).repositories
    assert copy.left_out == [] and client.get_repository(path).reserved_refs == ["refs/pull/*"]
    assert "refs/pull/1/head" in [each.name for each in client.browser(path).refs()]


def test_a_forbidden_file_can_be_deleted_and_a_commit_through_the_api_is_bound(http):
    tip = http.work.commit("key.pem")
    assert http.refusal() is None
    http.repo.update(push_rules={"forbidden_paths": ["*.pem"]})
    assert "403 " in (told := refusal(commit, http.repo, tip, write("new.pem", b"a"))) and "'new.pem'" in told
    http.work.git("rm", "key.pem")
    http.work.commit()
    assert http.refusal() is None


@pytest.mark.parametrize("size", [2000, 300_000], ids=["in-the-entry", "staged"])
@pytest.mark.parametrize(
    "settings", [{"push_rules": SMALL_FILES}, {"reserved_refs": ["bad"]}], ids=["size", "name"]
)
def test_a_refusal_stores_nothing_even_beside_a_ref_that_is_accepted(http, settings, size):
    work, data = http.work, os.urandom(size)
    http.repo.update(**settings)
    work.git("config", "core.compression", "0")
    good, bad = work.commit(), work.commit("large", data)
    for options in (["--atomic"], []):
        assert work.try_git("push", *options, http.url, f"{good}:main", f"{bad}:refs/heads/bad").returncode
        assert (http.repo.refs()["refs/heads/main"] == good) == (not options)
    assert http.refusal("refs/heads/bad")
    http.repo.fsck()
    assert not http.repo.can_fetch(bad) and not traces_of(http.cluster, data)
    http.repo.update(push_rules=None, reserved_refs=[])
    assert http.refusal("refs/heads/bad") is None and traces_of(http.cluster, data)


def test_a_mirror_follows_the_refs_that_pass_and_a_partial_one_waits_for_all(cluster, new_way, new_origin):
    way = new_way(Sync)
    partial = cluster.import_from(way._origin, filter="blob:none")
    good = way.work.commit()
    way.work.git("checkout", "--quiet", "-b", "bad")
    bad = way.work.commit("key.pem")
    for repo, follows in ((way.repo, True), (partial, False)):
        repo.update(push_rules={"forbidden_paths": ["*.pem"]})
        left_out = {each["ref"]: each["reason"] for each in repo.sync()["left_out"]}
        assert "forbidden_paths" in left_out["refs/heads/bad"] and ("refs/heads/main" in left_out) != follows
        assert (repo.can_fetch(good), repo.can_fetch(bad)) == (follows, False)
        repo.fsck()
        repo.update(push_rules=None)
        assert repo.sync()["left_out"] == [] and repo.refs()["refs/heads/bad"] == bad


def test_a_partial_repository_and_sha256(cluster, new_origin, tmp_path):
    origin = new_origin("sha256")
    origin.work.commit("promised", os.urandom(2000))
    repo, work = cluster.import_from(origin, filter="blob:none"), origin.work
    repo.update(push_rules=SMALL_FILES)
    good, bad = work.commit(), work.commit("large", os.urandom(2000))
    told = work.try_git("push", repo.url, f"{good}:main", f"{bad}:refs/heads/bad").stderr.decode()
    assert f"commit {bad} has 'large'" in told and repo.refs() == {"refs/heads/main": good}
    repo.fsck()


def test_a_rule_that_is_set_while_a_push_is_checked_binds_it(http):
    http.work.commit("large", os.urandom(2000))
    with http.cluster.failpoint("push-checked") as failpoint, ThreadPoolExecutor(1) as thread:
        told = thread.submit(http.refusal)
        failpoint.wait_reached()
        http.repo.update(push_rules=SMALL_FILES)
        failpoint.open()
    assert "max_file_size" in told.result()


def test_a_pattern_that_would_stall_a_backtracking_engine(http):
    http.repo.update(push_rules={"commit_message": "^(a+)+$"})
    for message, told in (("a" * 60_000 + "!", "does not match"), ("a" * 70_000, "is longer than 64 KiB")):
        http.work.git("commit", "--allow-empty", "--file=-", stdin=message)
        assert told in http.refusal()
        http.work.git("reset", "HEAD~")


def test_a_tree_that_takes_for_ever_to_list_is_refused_in_time(new_cluster, work):
    cluster = new_cluster(1, node_settings={"push_rule_timeout": "1s"})
    repo, entry = cluster.create(), f"100644 blob {work.git('hash-object', '-w', '--stdin')}"
    repo.update(push_rules=SMALL_FILES)
    for _ in range(12):
        entry = "040000 tree " + work.git("mktree", stdin="".join(f"{entry}\t{n}\n" for n in range(10)))
    bomb = work.git("commit-tree", "-m", "Many files", entry.split()[-1])
    assert b"over 1 s (push_rule_timeout)" in work.try_git("push", repo.url, f"{bomb}:refs/heads/main").stderr


def test_forbidden_paths_match_as_git_ignores(work):
    paths = [
        "a",
        "a.pem",
        "x/a.pem",
        "x/y/a",
        "x/a/b",
        "y/x/a",
        "é",
        "ab",
        "x/.env",
        ".env/b",
        "a.pem.txt",
        "x/y/z/a",
    ]
    for glob in [
        "a",
        "*.pem",
        "/a",
        "x/a",
        "x/*",
        "x/**",
        "**/a",
        "x/**/a",
        "a/",
        "a?",
        ".env",
        "x/y/",
        "*",
        "/x/y",
    ]:
        (work.path / ".gitignore").write_text(f"{glob}\n")
        ignored = (
            work.try_git("check-ignore", "-z", "--stdin", stdin="\0".join(paths)).stdout.decode().split("\0")
        )
        assert [path for path in paths if rule_patterns.paths((glob,)).search(path.encode())] == ignored[
            :-1
        ], glob


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"push_rules": {"commit_message": "(?<=a)b"}}, "is not a pattern in RE2's syntax"),
        ({"push_rules": {"branch_name": r"\pL{100}"}}, "too large"),
        ({"push_rules": {"forbidden_paths": ["!a"]}}, "is not a path such as"),
        ({"push_rules": {"max_file_size": 0}}, "push_rules.max_file_size"),
        ({"push_rules": {"max_size": 1}}, "unknown field 'push_rules.max_size'"),
        ({"push_rules": {"linear_history": ["a..b"]}}, "is not a pattern"),
        ({"hidden_refs": ["refs/*"]}, "cannot cover the default branch"),
    ],
)
def test_a_bad_rule_is_refused_by_name(cluster, settings, cause):
    repo = cluster.create()
    status, answer = cluster.request("PATCH", repo.route, settings)
    assert status == 400 and cause in answer["error"]["message"]
    assert repo.info()["push_rules"] == {} and repo.info()["hidden_refs"] == []


def test_a_token_with_refs_cannot_get_around_them(cluster, origin):
    origin.work.commit()
    repo, token = (
        cluster.import_from(origin, sync_interval=3600),
        Forge().register(cluster).sign("admin", refs=["a/*"]),
    )
    for method, route, body in (
        ("POST", f"{repo.route}/sync", {}),
        ("PATCH", repo.route, {"sync_interval": 1}),
        ("PATCH", repo.route, {"default_branch": "a/b"}),
        ("DELETE", repo.route, None),
        ("POST", "/tokens", {"repositories": ["*"], "access": "write"}),
        ("POST", "/repositories", {"path": cluster.unused_path(), "import_url": origin.url}),
    ):
        status, answer = cluster.request(method, route, body, token=token)
        assert status == 403 and "may write only these refs: a/*" in answer["error"]["message"]
    url = repo.anonymous_url.replace("://", f"://a:{token}@")
    assert b"it may write only a/*" in origin.work.try_git("push", url, "main:refs/heads/b").stderr
    origin.work.git("push", url, "main:refs/heads/a/b")


def test_rules_outlast_a_move_and_a_restore_and_are_not_forked(new_cluster, work, tmp_path, receiver):
    cluster = new_cluster(2, router_settings={"replication_factor": 1})
    repo = cluster.create()
    work.commit()
    work.git("push", repo.url, "main", "main:refs/keep/a")
    cluster.client.set_pre_receive(repo.id, receiver.url)
    repo.update(push_rules=SMALL_FILES, hidden_refs=["refs/keep/*"], reserved_refs=["refs/pull/*"])

    def rules_of(repo):
        return [repo.info()[name] for name in ("push_rules", "hidden_refs", "reserved_refs", "pre_receive")]

    rules = rules_of(repo)
    assert all(rules) and not any(rules_of(repo.fork()))
    repo.move(*set(cluster.nodes).difference(repo.nodes()))
    assert rules_of(repo) == rules
    take_backup(cluster.client, tmp_path / "backup")
    repo.delete()
    restore_backup(cluster.client, tmp_path / "backup", repository=repo.path)
    restored = Repo(
        cluster, cluster.api("GET", f"/repositories/{cluster.client.get_repository(repo.path).id}")
    )
    assert rules_of(restored) == rules
    assert [each.name for each in cluster.client.browser(restored.id).refs()] == [
        "refs/heads/main",
        "refs/keep/a",
    ]
    receiver.answer = lambda _: {"allow": True}
    work.git("push", restored.url, "main:refs/heads/b")
    assert len(receiver.posts) == 1


def test_the_commands(cluster, terminal, receiver):
    terminal.env |= {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}
    repo = cluster.create()
    assert "none" in terminal.run("repo", "rules", repo.path)
    terminal.run(
        "repo", "rules", repo.path, "--max-file-size=1KiB", "--forbid-path=*.pem", "--hide=refs/keep/*"
    )
    terminal.run("repo", "rules", repo.path, "--linear=main", "--commit-message=^fix", "--allow-path=*.pem")
    assert repo.info()["push_rules"] == {
        "max_file_size": 1024,
        "linear_history": ["main"],
        "commit_message": "^fix",
    }
    assert "whsec_" in terminal.run("pre-receive", "set", repo.path, receiver.url, "--timeout=3s")
    shown = terminal.run("repo", "show", repo.path)
    assert all(each in shown for each in ("refs/keep/*", "KiB", "^fix", "within 3 s"))
    terminal.run("pre-receive", "delete", repo.path)
    lifted = ("--allow-merges", "--commit-message=", "--max-file-size=none", "--unhide=refs/keep/*")
    assert "none" in terminal.run("repo", "rules", repo.path, *lifted)
    assert terminal.json("token", "create", "a/*", "--refs", "agent/*")["refs"] == ["agent/*"]
    assert "agent/*" in terminal.run("token", "list")
