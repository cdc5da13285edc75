"""What comes back, and where."""

import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from millpond.tools.backup.restore import restore_backup
from millpond.tools.backup.take import take_backup
from tests.backup.steps import at, found, portrait, push, stored
from tests.harness.git import Work
from tests.harness.waiting import wait_for


def test_an_empty_cluster_gets_settings_and_sharing_back(source, target, work, folder, terminal, tmp_path):
    upstream = source.create("acme/app", visibility="public")
    work.history(5, tagged=True)
    work.git("push", "--tags", upstream.url, "main", "main:refs/notes/odd", b"main:refs/heads/caf\xe9")
    push(work, upstream, 400_000)
    upstream.optimize(prune=True)
    fork, private = upstream.fork("you/app"), upstream.fork("me/app", visibility="private")
    push(work, fork, branch="topic")
    fork.update(default_branch="topic", quota=10**7)
    secret = push(work, private)
    lone = source.create("acme/Lone", object_format="sha256")
    other = Work.init(tmp_path / "other", "sha256")
    push(other, lone, 200_000)
    dropped = push(other, lone, branch="gone")
    other.git("push", lone.url, ":gone")
    lone.optimize()
    copy, empty = lone.fork("acme/copy"), source.create("acme/empty", default_branch="trunk")
    originals = [upstream, fork, private, lone, copy, empty]

    assert "Backup 1 holds 6 repositories" in terminal.run("backup", folder, env=at(source))
    assert sum(path.stat().st_size for path in stored(folder)) < 650_000
    result = terminal.json("restore", folder, env=at(target))

    assert sorted(result["restored"]) == sorted(repo.path for repo in originals)
    assert result["bytes_sent"] < 650_000
    for original in originals:
        restored = found(target, original.path)
        assert portrait(restored) == portrait(original)
        restored.fsck()
    network = found(target, "you/app").network()
    assert [each["path"] for each in network["items"]] == ["acme/app", "you/app", "me/app"]
    assert network["bytes_stored"] == upstream.network()["bytes_stored"]
    assert found(target, "acme/lone").can_fetch(dropped)
    found(target, "acme/app").optimize()
    assert not found(target, "you/app").can_fetch(secret)
    push(work, found(target, "me/app"))


def test_a_repository_rejoins_its_network_from_an_earlier_backup(source, work, folder, terminal):
    upstream = source.create("acme/app", visibility="public")
    push(work, upstream, 300_000)
    fork = upstream.fork("you/app")
    push(work, fork)
    then = portrait(fork)
    take_backup(source.client, folder)
    later = push(work, fork)
    take_backup(source.client, folder)

    refused = terminal.try_run("restore", folder, "you/app", "--backup", 1, env=at(source))
    assert refused.returncode == 5 and "you/app was not restored: it exists" in refused.stderr
    assert fork.refs()["refs/heads/main"] == later

    result = terminal.json("restore", folder, "You/App.git", "--backup", 1, "--as", "you/old", env=at(source))
    old = found(source, "you/old")
    assert portrait(old) == then and old.id > fork.id
    assert old.network()["id"] == upstream.network()["id"] and result["bytes_sent"] < 10_000
    old.fsck()

    fork.delete()
    result = restore_backup(source.client, folder, skip_existing=True)
    assert (result.restored, result.skipped, result.failed) == (["you/app"], ["acme/app"], [])
    assert found(source, "you/app").refs()["refs/heads/main"] == later


def test_a_pool_from_an_older_backup_is_not_leant_on_for_what_it_lacks(source, target, work, folder):
    upstream = source.create("acme/app", visibility="public")
    push(work, upstream)
    upstream.fork("you/app")
    take_backup(source.client, folder)
    newer = push(work, upstream)
    upstream.optimize()
    take_backup(source.client, folder)

    restore_backup(target.client, folder, backup=1, repository="you/app")
    assert restore_backup(target.client, folder, repository="acme/app").restored == ["acme/app"]
    assert found(target, "acme/app").refs() == {"refs/heads/main": newer}
    found(target, "acme/app").fsck()
    assert not found(target, "you/app").can_fetch(newer)


def test_a_restore_goes_on_after_it_and_its_router_were_killed(source, target, work, folder, terminal):
    upstream = source.create("acme/app", visibility="public")
    push(work, upstream, 200_000)
    fork = upstream.fork("you/app")
    take_backup(source.client, folder)

    with target.failpoint("intent-recorded", target.router) as failpoint:
        restoring = terminal.spawn([*terminal.program, "restore", folder], env=at(target))
        failpoint.wait_reached()
        restoring.send_signal(signal.SIGKILL)
        target.router.kill()
    target.router.start()
    target.wait_until_ready()
    wait_for(lambda: list(target.client.list_repositories()), "the intent to be finished")

    result = restore_backup(target.client, folder)
    assert (result.already_restored, result.restored, result.failed) == (["acme/app"], ["you/app"], [])
    assert len(found(target, "you/app").network()["items"]) == 2
    assert portrait(found(target, "you/app")) == portrait(fork)


def test_a_restore_outlives_the_node_that_took_its_files(source, target, work, folder):
    repo = source.create("acme/app")
    push(work, repo, 200_000)
    take_backup(source.client, folder)

    with ThreadPoolExecutor() as threads:
        with target.failpoint("install-checked") as failpoint:
            restoring = threads.submit(restore_backup, target.client, folder)
            leader = target.node(failpoint.wait_reached())
            leader.kill()
        leader.start()
        assert restoring.result().restored == ["acme/app"]
    target.wait_until_ready()
    assert portrait(found(target, "acme/app")) == portrait(repo)
    found(target, "acme/app").fsck()


def test_a_backup_in_format_1_is_still_restored(target):
    """Never write this directory again: it stands for the backups that users have."""
    result = restore_backup(target.client, Path(__file__).with_name("format-1"))
    assert (result.restored, result.failed) == (["acme/app", "you/app"], [])
    fork = found(target, "you/app")
    assert portrait(fork) | {"refs": sorted(fork.refs())} == {
        "visibility": "private",
        "default_branch": "topic",
        "object_format": "sha1",
        "quota": 1_000_000,
        "role": "read-only",
        "refs": ["refs/heads/main", "refs/heads/topic", "refs/tags/v1", "refs/tags/v2"],
    }
    fork.fsck()


def test_a_restore_does_not_publish_again_what_has_been_renamed_and_made_private(source, folder):
    repo = source.create("acme/app", visibility="public")
    take_backup(source.client, folder)
    repo.update(path="secret/app", visibility="private")
    assert restore_backup(source.client, folder, skip_existing=True).skipped == ["acme/app"]
    assert "it exists as secret/app" in restore_backup(source.client, folder).failed[0].message
    restore_backup(source.client, folder, repository="acme/app", to="acme/old")
    assert {each.path: each.visibility for each in source.client.list_repositories()} == {
        "secret/app": "private",
        "acme/old": "private",
    }


def test_restoring_one_again_after_it_has_changed_is_no_success(source, work, folder):
    source.create("acme/app")
    take_backup(source.client, folder)
    again = partial(restore_backup, source.client, folder, repository="acme/app", to="acme/old")
    assert again().restored == again().already_restored == ["acme/old"]
    push(work, found(source, "acme/old"))
    assert "with --as" in again().failed[0].message
