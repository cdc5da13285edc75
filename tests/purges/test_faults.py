"""A purge is finished after a crash at any step, and says what it could not reach."""

import pytest

from tests.harness import disks
from tests.harness.waiting import wait_for
from tests.networks.steps import crash_at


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
    down, up, _ = sorted(fragile.nodes, key=lambda node: node is fragile.leader_of(repo))
    down.kill()
    (down.data_dir / "downloads" / ("0" * 64)).write_bytes(leaks[1][2].data)
    fenced = up.data_dir / "fenced/99"
    fenced.mkdir(parents=True)
    for repo, _, secret in leaks:
        places = {(each["kind"], each["name"]) for each in repo.purge(secret.blob)["not_reached"]}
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
        places = {(each["kind"], each["name"]) for each in repo.purge(secret.blob)["not_reached"]}
        assert places >= {("old_copy", f"{fork.path} on {node.name}") for node in fragile.nodes}
        assert not fork.can_fetch(secret.blob)
    fragile.finish(move)
    wait_for(lambda: not disks.files_with(secret.sample, *fragile.daemons), "the old copies to go")
