"""An import from this machine or another cluster brings the LFS objects that its pointers name."""

import os
from contextlib import closing
from threading import Event

import pytest

from millpond.client import Client
from millpond.tools.importing import import_from_cluster, import_local, import_tree, lfs_upload
from millpond.tools.importing.lfs_folders import LocalObjects
from tests.harness.git import Work, git
from tests.harness.lfs import Lfs, LfsWork, oid_of, pointer_to, push_objects
from tests.harness.terminal import Terminal
from tests.imports.sources import arrived, fingerprint, git_under_test  # noqa: F401


def contents(count, size=1000):
    return [os.urandom(size) for _ in range(count)]


def keep(folder, data, *, stored=None, name=slice(None)):
    """Where git-lfs keeps it. With `name=SERVER`, where GitLab and Gitea do."""
    oid = oid_of(data)
    (path := folder / oid[:2] / oid[2:4] / oid[name]).parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(stored or data)


SERVER = slice(4, None)


def readable(repo, *objects):
    return [Lfs(repo).can_read(data) for data in objects]


def commit_pointers(work, *objects):
    for data in objects:
        work.commit("file.bin", pointer_to(data))


@pytest.fixture
def imported(cluster):
    def imported(source):
        started = import_local(cluster.client, source, path := cluster.unused_path())
        cluster.client.wait_for_job(started.job)
        return arrived(cluster, path), started

    return imported


def test_a_working_copy_arrives_with_the_objects_of_its_history_and_no_others(imported, tmp_path):
    work, (old, staged), new = LfsWork.init(tmp_path / "work"), contents(2), os.urandom(3_000_000)
    work.commit("a.bin", old)
    work.commit("a.bin", new)
    (work.path / "b.bin").write_bytes(staged)
    work.git("add", "b.bin")
    before = fingerprint(work.path)

    repo, started = imported(work.path)

    assert (LfsWork.clone(repo.url, tmp_path / "clone").path / "a.bin").read_bytes() == new
    assert readable(repo, old, staged) == [True, False] and fingerprint(work.path) == before
    assert oid_of(staged) in started.notes[0] and started.missing_lfs_objects == []


def test_objects_are_found_from_a_worktree_under_lfs_storage_and_in_a_bare_repository(
    imported, work, tmp_path
):
    (data,) = contents(1)
    commit_pointers(work, data, b"")
    git(tmp_path, "clone", "--quiet", "--bare", work.path, "bare.git")
    keep(tmp_path / "bare.git/lfs/objects", data)
    work.git("worktree", "add", "--quiet", tmp_path / "linked")
    work.git("config", "lfs.storage", "elsewhere")
    keep(work.path / ".git/elsewhere/objects", data)

    for source in ("bare.git", "linked"):
        repo, started = imported(tmp_path / source)
        assert Lfs(repo).can_read(data) and started.notes == []


def test_what_the_source_cannot_give_is_reported_and_never_taken_from_another_repository(
    cluster, work, tmp_path
):
    (sound, absent, short, forged), rotten = contents(4), os.urandom(3_000_000)
    commit_pointers(work, sound, absent, short, forged, rotten)
    folder = work.path / ".git/lfs/objects"
    keep(folder, sound)
    keep(folder, short, stored=short[1:])
    for data in (forged, rotten):
        keep(folder, data, stored=bytes(len(data)))
    Lfs(cluster.create()).upload(absent, forged)

    started = import_local(cluster.client, work.path, path := cluster.unused_path())
    cluster.client.wait_for_job(started.job)

    assert readable(arrived(cluster, path), sound, absent, short, forged, rotten) == [True, *[False] * 4]
    missing, damaged = started.notes
    assert f"is missing at the source ({oid_of(absent)})" in missing and "are damaged" in damaged
    assert all(oid_of(data) in damaged for data in (short, forged, rotten))
    assert started.missing_lfs_objects == sorted(map(oid_of, (absent, short, forged, rotten)))


def test_each_member_of_a_tree_gets_its_own_objects_and_a_second_run_the_rest(cluster, tmp_path):
    (late, of_fork, dropped, new), shared = contents(4), os.urandom(200_000)
    tree, lfs_dir, prefix = tmp_path / "tree", tmp_path / "lfs-objects", cluster.unused_path()
    upstream = Work.init(tree / "app")
    commit_pointers(upstream, shared, late, dropped)
    upstream.git("reset", "--quiet", "--hard", "HEAD~")
    git(tree, "clone", "--quiet", "--shared", "app", "fork")
    commit_pointers(Work(tree / "fork"), of_fork)
    for data in (shared, of_fork, dropped):
        keep(lfs_dir, data, name=SERVER)

    def run(**options):
        report = import_tree(
            cluster.client, tree, prefix=prefix, lfs_dir=lfs_dir, visibility="public", **options
        )
        assert report.failed == []
        return report

    report = run()
    app, fork = (arrived(cluster, f"{prefix}/{name}") for name in ("app", "fork"))
    assert readable(app, shared, late, of_fork, dropped) == [True, False, False, False]
    assert readable(fork, shared, late, of_fork, dropped) == [True, False, True, False]
    assert [each.missing_lfs_objects for each in report.repositories] == [[oid_of(late)]] * 2
    assert len(shared) < report.bytes_sent < 1.5 * len(shared)
    assert [(each.state, each.missing_lfs_objects) for each in run().repositories] == [
        ("unchanged", [oid_of(late)])
    ] * 2

    keep(lfs_dir, late, name=SERVER)
    assert [each.state for each in run(dry_run=True).repositories] == ["updated"] * 2
    commit_pointers(upstream, new)
    keep(lfs_dir, new, name=SERVER)
    assert [(each.state, each.missing_lfs_objects) for each in run().repositories] == [("updated", [])] * 2
    assert readable(app, late, new) == [True, True] and readable(fork, late, new) == [True, False]
    assert run().bytes_sent == 0
    fork.optimize(prune=True)
    assert readable(fork, shared, late, of_fork) == [True] * 3


def test_the_command_takes_a_folder_of_objects_for_a_local_source_only(cluster, tmp_path):
    (data,), prefix = contents(1), cluster.unused_path()
    commit_pointers(Work.init(tmp_path / "tree/app"), data)
    keep(tmp_path / "objects", data, name=SERVER)
    env = {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}
    with closing(Terminal(tmp_path)) as terminal:
        command = ("import", tmp_path / "tree", "--prefix", prefix, "--lfs-dir")
        assert "is not a directory" in terminal.try_run(*command, tmp_path / "absent", env=env).stderr
        assert (
            "for a storage tree"
            in terminal.try_run(*command, tmp_path, "--from", cluster.url, env=env).stderr
        )
        terminal.run(*command, tmp_path / "objects", env=env)
        one = ("repo", "import", "--lfs-dir", tmp_path / "objects")
        assert "for a local source" in terminal.try_run(*one, f"{cluster.url}/a/b.git", env=env).stderr
        terminal.run(*one, tmp_path / "tree/app", f"{prefix}/one", env=env)
    assert all(Lfs(arrived(cluster, f"{prefix}/{name}")).can_read(data) for name in ("app", "one"))


def test_the_intake_is_renewed_while_an_object_is_being_hashed(cluster, imported, work, monkeypatch):
    (data,), hashing, renewed = contents(1), Event(), Event()
    commit_pointers(work, data)
    keep(work.path / ".git/lfs/objects", data)
    Lfs(cluster.create()).upload(data)
    offer_files = Client.offer_files

    def offer(*arguments):
        is_during = hashing.is_set()
        present = offer_files(*arguments)
        if is_during:
            renewed.set()
        return present

    monkeypatch.setattr(lfs_upload, "_RENEW_EVERY", 0.01)
    monkeypatch.setattr(Client, "offer_files", offer)
    monkeypatch.setattr(LocalObjects, "require_sound", lambda *_: hashing.set() or renewed.wait(30))
    repo, _ = imported(work.path)
    assert renewed.is_set() and Lfs(repo).can_read(data)


def copy(cluster, repo, prefix, **options):
    report = import_from_cluster(cluster.client, cluster.client, [repo.path], prefix=prefix, **options)
    assert report.failed == []
    return report


def test_a_copy_of_a_network_can_read_what_its_pointers_name_and_catches_up(cluster, work):
    shared, private, unnamed, late, new = contents(5)
    upstream, prefix = cluster.create(visibility="public"), cluster.unused_path()
    push_objects(upstream, work, {"a.bin": shared})
    fork = upstream.fork(visibility="private")
    commit_pointers(work, private, late)
    work.git("push", "--quiet", upstream.url, "main")
    push_objects(fork, work, {"b.bin": private})
    Lfs(upstream).upload(unnamed)
    fork.update(require_lfs_objects=True)

    report = copy(cluster, fork, prefix, network=True)

    app, forked = (arrived(cluster, f"{prefix}/{each.path}") for each in (upstream, fork))
    assert readable(app, shared, private, unnamed, late) == [True, False, False, False]
    assert readable(forked, shared, private) == [True, True] and forked.info()["require_lfs_objects"]
    missing = {each.source: each.missing_lfs_objects for each in report.repositories}
    assert missing[upstream.path] == sorted(map(oid_of, (private, late)))

    Lfs(upstream).upload(late)
    assert copy(cluster, upstream, prefix).repositories[0].state == "updated" and Lfs(app).can_read(late)
    push_objects(upstream, work, {"c.bin": new})
    assert copy(cluster, upstream, prefix).repositories[0].state == "updated" and Lfs(app).can_read(new)
    assert copy(cluster, upstream, prefix).repositories[0].state == "unchanged"


def test_a_public_copy_of_a_private_repository_gets_only_what_the_refs_reach(cluster, work):
    kept, secret, late = contents(3)
    source, prefix = cluster.create(), cluster.unused_path()
    commit_pointers(work, late)
    push_objects(source, work, {"a.bin": kept, "b.bin": secret})
    work.git("push", "--quiet", "--force", source.url, "HEAD~:main")

    copy(cluster, source, prefix, visibility="public")

    public = arrived(cluster, f"{prefix}/{source.path}")
    assert readable(public, kept, secret) == [True, False]
    Lfs(source).upload(late)
    (failure,) = import_from_cluster(cluster.client, cluster.client, [source.path], prefix=prefix).failed
    assert "private in the source and public here" in failure.message and not Lfs(public).can_read(late)
