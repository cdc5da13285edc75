"""Protected refs and read-only repositories."""

import fnmatch
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from millpond.cluster.git.ref_patterns import matches
from millpond.tools.backup.restore import restore_backup
from millpond.tools.backup.take import take_backup
from tests.harness.terminal import Terminal
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, Direct, pack_of, raw_push


@pytest.fixture
def repo(cluster, work):
    work.history(3, tagged=True)
    repo = cluster.create()
    work.git("push", "--tags", repo.url, "main", "main:refs/heads/release/1", "main:refs/heads/topic")
    repo.update(protected_refs=["main", "refs/heads/release/*", "v*"])
    return repo


def refusal(work, *args):
    done = work.try_git("push", *args)
    assert done.returncode != 0
    return done.stderr.decode()


@pytest.mark.parametrize(
    ("pattern", "covered", "free"),
    [
        ("main", b"refs/heads/main", b"refs/heads/main2"),
        ("main", b"refs/tags/main", b"refs/heads/x/main"),
        ("v1.*", b"refs/tags/v1.2/rc", b"refs/tags/v1x2"),
        ("refs/tags/*", b"refs/tags/\xff", b"refs/heads/refs/tags/a"),
        ("größe+", "refs/heads/größe+".encode(), "refs/heads/größee".encode()),
        ("*", b"refs/heads/a/b", b"refs/pull/1/head"),
    ],
)
def test_what_a_pattern_covers(pattern, covered, free):
    assert matches(("other", pattern), covered) and not matches(("other", pattern), free)


def test_stars_match_as_in_a_shell():
    dice = random.Random(0)
    for _ in range(5000):
        pattern, name = ("".join(dice.choices(each, k=dice.randint(1, 6))) for each in ("ab/**", "ab/"))
        assert matches((pattern,), b"refs/tags/" + name.encode()) == fnmatch.fnmatchcase(name, pattern)


@pytest.mark.parametrize("stem", ["*" + "a" * 200 + "b", "a*" * 120])
def test_no_pattern_and_no_name_makes_the_check_slow(stem):
    patterns, began = tuple(f"{stem}{n}*" for n in range(100)), time.process_time()
    for length in (*[2000] * 10, 65_000):
        assert not matches(patterns, b"refs/heads/" + b"a" * length)
    assert time.process_time() - began < 0.5


def test_a_protected_ref_can_only_be_made_or_move_forward(repo, work):
    before = repo.refs()
    assert "protected, so it can only move forward" in refusal(work, "--force", repo.url, "main~:main")
    assert "protected, so it cannot be deleted" in refusal(work, repo.url, ":release/1")
    assert "protected, so it cannot be changed" in refusal(work, "--force", repo.url, "v3:refs/tags/v2")
    assert "cannot be deleted" in refusal(work, "--atomic", repo.url, ":topic", ":refs/tags/v1")
    assert repo.refs() == before

    tip = work.commit()
    work.git("push", "--force", repo.url, "main", "main:refs/heads/release/2", "main~2:topic")
    assert repo.refs()["refs/heads/main"] == repo.refs()["refs/heads/release/2"] == tip
    work.git("push", "--force", repo.fork().url, "main~:main")
    repo.update(protected_refs=[])
    work.git("push", "--force", repo.url, "main~:main")


def test_a_replace_ref_does_not_make_a_forced_update_look_forward(repo, work):
    tip, stranger = work.git("rev-parse", "main"), work.git("commit-tree", "-m", "Other", "main^{tree}")
    work.git("replace", "--graft", stranger, tip)
    work.git("push", repo.url, "refs/replace/*")
    assert "only move forward" in refusal(work, "--force", repo.url, f"{stranger}:main")


def test_pushes_that_wait_together_are_each_held_to_it(repo, cluster, work):
    tip, commits = (
        work.git("rev-parse", "main"),
        [work.git("commit-tree", "-m", n, "main^{tree}") for n in "ab"],
    )
    commands = [(ZERO, commits[0], "refs/heads/new"), (tip, commits[1], "refs/heads/main")]
    with ThreadPoolExecutor(2) as threads, cluster.failpoint("push-checked") as failpoint:
        first = threads.submit(raw_push, repo, commands[:1], pack_of(work, commits[0], objects=True))
        failpoint.wait_reached()
        second = threads.submit(raw_push, repo, commands[1:], pack_of(work, commits[1], objects=True))
        leader = Direct(cluster, cluster.leader_of(repo))
        wait_for(lambda: second.done() or leader.status().load.pushes == 2, "the second push")
    assert first.result()[1] == "ok refs/heads/new" and "only move forward" in second.result()[1]
    assert not repo.can_fetch(commits[1])


@pytest.mark.parametrize("change", [{"protected_refs": ["topic"]}, {"read_only": True}])
def test_a_push_that_is_under_way_meets_a_new_rule(repo, cluster, work, change):
    before = repo.refs()
    with ThreadPoolExecutor(1) as thread, cluster.failpoint("push-checked") as failpoint:
        push = thread.submit(refusal, work, "--force", repo.url, "main~:topic")
        failpoint.wait_reached()
        repo.update(**change)
    assert ("protected" if "protected_refs" in change else "read-only") in push.result()
    assert repo.refs() == before


def test_a_read_only_repository_takes_no_write(repo, work, tmp_path):
    before, tip = repo.refs(), work.commit()
    assert repo.update(read_only=True)["read_only"]
    assert f"remote: {repo.path} is read-only" in refusal(work, repo.url, "main:refs/heads/new")
    report = raw_push(repo, [(ZERO, tip, "refs/heads/new")], pack_of(work, tip))
    assert report[1] == "ng refs/heads/new the repository is read-only"
    assert repo.refs() == before and not repo.can_fetch(tip)
    assert repo.optimize() and repo.clone(tmp_path / "clone")
    work.git("push", repo.fork().url, "main")
    repo.update(read_only=False)
    work.git("push", repo.url, "main")


def test_a_sync_obeys_it(cluster, origin):
    origin.work.history(2)
    repo = cluster.import_from(origin, filter="blob:none")
    repo.update(protected_refs=["main"])
    origin.work.git("reset", "--quiet", "--hard", "HEAD~")
    assert "only move forward" in repo.sync()["left_out"][0]["reason"]
    repo.update(read_only=True)
    assert cluster.finish(cluster.begin(f"{repo.route}/sync"), "failed")["error"]["code"] == "forbidden"


@pytest.mark.parametrize("pattern", ["", "a b", "a..b", "refs/", "ma[i]n", "main?", "a\nb"])
def test_a_pattern_that_no_ref_could_match_is_refused(cluster, pattern):
    assert cluster.request("PATCH", cluster.create().route, {"protected_refs": [pattern]})[0] == 400


def test_it_is_set_from_a_terminal_and_survives_a_restore(new_cluster, tmp_path):
    cluster, terminal = new_cluster(1), Terminal(tmp_path / "home")
    terminal.env |= {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}
    repo = cluster.create()
    terminal.run("repo", "update", repo.path, "--protect", "main", "--protect", "v*")
    said = terminal.run("repo", "update", repo.path, "--unprotect", "main", "--read-only")
    assert said.endswith("Protected: v*. It is read-only\n")
    take_backup(cluster.client, tmp_path / "backup")
    repo.delete()
    restore_backup(cluster.client, tmp_path / "backup")
    restored = cluster.client.get_repository(repo.path)
    assert (restored.protected_refs, restored.read_only) == (["v*"], True)
