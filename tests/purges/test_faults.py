"""A purge follows moves, is finished after a crash at any step, and says what it could not reach."""

import pytest

from tests.accidents.steps import wait_for_level
from tests.harness import disks
from tests.harness.waiting import wait_for
from tests.networks.steps import crash_at
from tests.purges.steps import holders, not_reached, refused


@pytest.fixture(scope="module")
def fragile(running_cluster):
    with running_cluster() as cluster:
        yield cluster


@pytest.mark.parametrize(
    "point", ["purge-detached", "purge-repacked", "purge-committed", "purge-removed", "purge-recorded"]
)
def test_a_crash_at_any_step_is_finished(fragile, leaked, work, point):
    repo, fork, secret = leaked(fragile, visibility="public")
    work.git("push", repo.url, f"{secret.commit}:refs/heads/old")
    jobs = []
    crash_at(
        fragile,
        point,
        lambda: jobs.append(fragile.begin(f"{repo.route}/purge", {"objects": [secret.blob], "detach": True})),
    )
    result = fragile.finish(jobs[0])["result"]
    assert (result["detached"], result["repositories"]) == ([repo.path], 1)
    assert (repo.can_fetch(secret.blob), fork.can_fetch(secret.blob)) == (True, False)
    assert [each.purged_from for each in fragile.client.list_blocks() if each.object == secret.blob] == [
        repo.path
    ]
    fork.fsck()


def test_a_node_that_was_down_is_named_and_cleans_up_when_it_returns(fragile, leaked):
    leaks = [leaked(fragile, size) for size in (2000, 300_000)]
    repo = leaks[0][0]
    leaks[1][1].settle()
    wait_for_level(repo)
    down, up, _ = sorted(fragile.nodes, key=lambda node: node is fragile.leader_of(repo))
    down.kill()
    (down.data_dir / "downloads" / ("0" * 64)).write_bytes(leaks[1][2].data)
    fenced = up.data_dir / "fenced/99"
    fenced.mkdir(parents=True)
    for repo, _, secret in leaks:
        places = not_reached(repo.purge(secret.blob))
        assert places == {
            ("offline_storage", down.name),
            ("fenced_folder", f"{fenced} on {up.name}"),
            ("backups", "backups"),
        }
        assert disks.files_with(secret.sample, *set(fragile.daemons) - {down}) == []
        assert disks.files_with(secret.sample, down)
    fenced.rmdir()

    down.start()
    for repo, _, secret in leaks:
        wait_for(
            lambda secret=secret: not disks.files_with(secret.sample, *fragile.daemons),
            "the node to clean up",
        )
        repo.fsck()


def test_the_journal_of_a_set_that_the_repository_has_left_is_cleaned_too(fragile, leaked):
    repo, fork, secret = leaked(fragile, visibility="public")
    stays = fragile.create()
    repo.move(fragile.nodes[0])
    fork.purge(secret.blob)
    assert disks.files_with(secret.sample, *fragile.daemons) == []
    stays.fsck()


def test_the_old_copy_of_a_fork_whose_move_has_not_ended_is_named_and_goes_with_the_move(fragile, leaked):
    repo, fork, secret = leaked(fragile)
    with fragile.failpoint("move-switched") as failpoint:
        move = fork.begin_move(fragile.nodes[0])
        failpoint.wait_reached()
        places = not_reached(repo.purge(secret.blob))
        assert places >= {("old_copy", f"{fork.path} on {node.name}") for node in fragile.nodes}
        assert not fork.can_fetch(secret.blob)
    fragile.finish(move)
    wait_for(lambda: not disks.files_with(secret.sample, *fragile.daemons), "the old copies to go")


def test_accepting_data_loss_says_which_purges_it_undoes(new_cluster, leaked):
    cluster = new_cluster()
    repo, fork, secret = leaked(cluster)
    survivor, *others = sorted(cluster.nodes, key=lambda node: node is cluster.leader_of(repo))
    fork.settle()
    wait_for_level(repo)
    survivor.stop()
    repo.purge(secret.blob)
    for node in others:
        node.kill()
    survivor.start()
    wait_for(
        lambda: [each for each in cluster.client.list_dataloss() if each.survivors == [survivor.name]],
        "the loss",
    )
    revived = cluster.api("POST", "/dataloss/1/accept", {"storage": survivor.name, "confirm": True})
    assert {(each["path"], each["setting"]) for each in revived["lost_settings"]} == {
        (repo.path, "blocks"),
        (fork.path, "blocks"),
    }
    assert fork.can_fetch(secret.blob)
    assert "fenced_folder" in [each["kind"] for each in repo.purge(secret.blob)["not_reached"]]
    assert not fork.can_fetch(secret.blob)


def test_it_reaches_a_family_in_other_sets_and_networks_and_no_other_repository(fragile, leaked, work):
    repo, fork, secret = leaked(fragile)
    stranger = fragile.create()
    work.git("push", stranger.url, f"{secret.commit}:refs/heads/main")
    fork.move(fragile.nodes[0])
    fork.optimize()
    repo.update(visibility="public")
    member = repo.fork()
    work.git("push", member.url, f"{secret.commit}:refs/heads/old")
    assert holders(fork.purge(secret.blob, dry_run=True)) == {member.path: ["refs/heads/old"]}
    work.git("push", member.url, ":refs/heads/old")

    result = member.purge(secret.blob)
    assert (result["repositories"], not_reached(result)) == (
        3,
        {("repository", stranger.path), ("backups", "backups")},
    )
    assert [each.can_fetch(secret.blob) for each in (fork, member, stranger)] == [False, False, True]
    fork.move(*fragile.nodes[1:])
    assert refused(fork, work, secret)
