"""Nothing is green while a copy is damaged or a member does not count, and everything says what to do."""

import re
from pathlib import Path

from tests.accidents.steps import snapshot, start, wait_for_level
from tests.harness.disks import flip_a_byte
from tests.harness.git import git
from tests.harness.waiting import wait_for
from tests.health.operating import push, seeded

STEADY = {"election_timeout": "10s"}


def test_damage_shows_until_it_is_repaired_and_for_good_if_no_copy_is_sound(new_cluster, operator_of, work):
    cluster = new_cluster(node_settings=STEADY)
    operator, repo, node = operator_of(cluster), seeded(cluster, work), cluster.nodes[1]
    directories = repo.directories()

    with cluster.failpoint(f"apply-{repo.id}", node):
        (directories[node.name] / "HEAD").write_text("ref: refs/heads/other\n")
        shown = operator.run("repo", "replicas", repo.path).stdout
        assert re.search(rf"^{node.name} +damaged", shown, re.MULTILINE)
        assert f"problem: {node.name} has set its copy aside (HEAD is not what was written)" in shown
        cause, _ = operator.is_told_everywhere("damaged", "degraded")
        assert node.name in cause and repo.path in cause
        assert operator.metric("replicas_damaged", storage=node.name) == 1
        assert operator.metric("repositories_under_replicated") == 1
        assert operator.metric("repositories_unavailable") == 0
    operator.wait_until_all_is_well()

    for directory in directories.values():
        flip_a_byte(next(directory.glob("objects/pack/*.pack")))
    verified = operator.run("repo", "verify", repo.path)
    assert verified.returncode == 1 and "no copy is sound" in verified.stderr
    cause, remedy = operator.is_told_everywhere("damaged", "unavailable", f"{repo.path} cannot be served")
    assert "restore from a backup" in remedy
    assert operator.metric("repositories_unavailable") == 1


def test_a_storage_that_was_replaced_is_not_taken_for_the_one_before(new_cluster, operator_of, work):
    cluster = new_cluster(router_settings={"repair_after": "1h"})
    operator, repo = operator_of(cluster), seeded(cluster, work)
    first, *others = cluster.nodes
    for node in others:
        node.kill()
        node.data_dir.rename(node.data_dir.with_suffix(".disk"))
    start(*others)
    for node in others:
        operator.wait_for_problem("replaced", "unavailable", node.name)

    # A storage replaces the one before when it registers, and is online only after its first poll.
    wait_for(
        lambda: {each.state for each in cluster.client.list_storages()} == {"online"}, "the new storages"
    )
    _, remedy = operator.is_told_everywhere("replaced", "unavailable")
    assert "put the mount back" in remedy
    assert any("was replaced" in each["message"] for each in operator.doctor(first))
    assert operator.run("repo", "verify", repo.path).returncode != 0


def test_a_member_that_went_back_in_time_is_named(new_cluster, operator_of, work):
    cluster = new_cluster()
    operator, repo = operator_of(cluster), seeded(cluster, work)
    newest, restored, behind = cluster.nodes
    restored.pause()
    put_back = snapshot(restored)
    restored.resume()
    behind.stop()
    push(repo, work)
    repo.settle()
    verified = operator.run("repo", "verify", repo.path)
    assert verified.returncode == 1 and f"could not be checked on {behind.name}" in verified.stderr

    newest.kill()
    restored.kill()
    put_back()
    start(restored, behind)
    cause, _ = operator.is_told_everywhere("rolled_back", "unavailable")
    assert cause.startswith(f"{restored.name} has gone back to older data")
    assert "the newest data" in operator.wait_for_problem("no_majority", "unavailable")["remedy"]

    newest.start()
    operator.wait_until_all_is_well()


def test_a_copy_that_diverged_is_named_with_where_it_is_kept(new_cluster, operator_of, work):
    cluster = new_cluster()
    operator, repo = operator_of(cluster), seeded(cluster, work)
    wait_for_level(repo)
    *restored, witness = cluster.nodes
    for node in restored:
        node.stop()
    put_back = [snapshot(node) for node in restored]
    start(*restored)
    operator.wait_until_all_is_well()
    push(repo, work)
    repo.settle()
    forgotten = work.git("rev-parse", "main")

    # Nobody who is up knows of that push.
    for daemon in cluster.daemons:
        daemon.kill()
    cluster.sql("DELETE FROM log_positions")
    for each in put_back:
        each()
    start(cluster.router, *restored)
    operator.wait_for_problem("offline", "degraded")
    work.git("reset", "--hard", "HEAD~")
    work.git("commit", "--allow-empty", "--message", "another")
    work.git("push", repo.url, "main")
    witness.start()

    cause, remedy = operator.is_told_everywhere("diverged", "degraded", f"{witness.name} has diverged")
    kept = Path(re.search(r"bare repositories in (\S+):", remedy)[1])
    assert git(next(kept.glob("*/*.git")), "--git-dir=.", "rev-parse", "main") == forgotten
    assert str(kept) in operator.run("repo", "replicas", repo.path).stdout
    verified = operator.run("repo", "verify", repo.path)
    assert verified.returncode == 1 and str(kept) in verified.stdout
    assert "the others agree" not in verified.stdout + verified.stderr, "it has the only copy of a push"

    cluster.router.stop()
    assert cause in [each["message"] for each in operator.doctor(restored[0])], "the nodes can tell too"


def test_a_stuck_disk_and_a_stuck_move_show_once_they_have_lasted(new_cluster, operator_of, work):
    cluster = new_cluster(node_settings=STEADY)
    operator, repo, moved = operator_of(cluster), seeded(cluster, work), seeded(cluster, work)
    follower = next(node for node in cluster.nodes if node is not cluster.leader_of(repo))

    with cluster.failpoint(f"apply-{repo.id}", follower), cluster.failpoint("move-handed-off") as failpoint:
        push(repo, work)
        job = moved.begin_move(*cluster.nodes[:2])
        failpoint.wait_reached()
        operator.wait_for_problem("move_stuck", "unavailable", f"{moved.path} cannot be served")
        operator.wait_for_problem("behind", "unavailable", f"{follower.name} has been behind on {repo.path}")
        assert operator.metric("repositories_unavailable") == 1
    cluster.finish(job)
    wait_for(lambda: cluster.client.status().state == "healthy", "a healthy cluster")
