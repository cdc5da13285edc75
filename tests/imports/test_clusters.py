"""Copies from another cluster."""

from contextlib import closing

import pytest

from millpond.client.client import Client
from millpond.tools.importing.from_cluster import import_from_cluster
from tests.harness.origin import Origin
from tests.harness.terminal import Terminal
from tests.imports.sources import Bare, arrived, git_under_test  # noqa: F401


@pytest.fixture(scope="module")
def other(running_cluster):
    with running_cluster(nodes=1) as other:
        yield other


@pytest.fixture
def upstream(other, work):
    """Public, and with a commit that was force-pushed away."""
    upstream = other.create(visibility="public")
    work.commit("large", bytes(range(256)).hex() + work.history(100))
    upstream.secret = work.commit()
    work.git("push", "--quiet", upstream.url, "main")
    work.git("reset", "--quiet", "--hard", "HEAD~")
    work.git("push", "--quiet", "--force", upstream.url, "main")
    return upstream


class Copier:
    def __init__(self, cluster, other):
        self.cluster, self.source, self.prefix = cluster, other.client, cluster.unused_path()

    def try_run(self, *repos, **options):
        paths = [repo.path for repo in repos]
        return import_from_cluster(self.cluster.client, self.source, paths, prefix=self.prefix, **options)

    def run(self, *repos, **options):
        report = self.try_run(*repos, **options)
        assert report.failed == []
        return report

    def copy_of(self, repo):
        return arrived(self.cluster, f"{self.prefix}/{repo.path}")


@pytest.fixture
def copier(cluster, other):
    return Copier(cluster, other)


def test_network_arrives_with_its_pool_and_settings(copier, upstream, work):
    fork = upstream.fork(visibility="private")
    fork.update(quota=10**9)
    private = work.commit()
    work.git("push", "--quiet", fork.url, "main")

    copier.run(fork, network=True)

    for source in (upstream, fork):
        copy = copier.copy_of(source)
        here, there = (
            (each["visibility"], each["quota"], each["network"]["role"])
            for each in (copy.info(), source.info())
        )
        assert (copy.refs(), here) == (source.refs(), there)
        assert copy.can_fetch(upstream.secret) and len(copy.network()["items"]) == 2
        copy.fsck()
    assert not copier.copy_of(upstream).can_fetch(private)
    again = copier.run(fork, network=True)
    assert ([each.state for each in again.repositories], again.bytes_sent) == (["unchanged"] * 2, 0)


def test_pool_is_reused_and_grows_by_what_it_has_gained(copier, upstream, work):
    fork = upstream.fork()
    first = copier.run(fork)
    work.history(40)
    work.git("push", "--quiet", upstream.url, "main")
    assert "pool full_repack" in upstream.optimize()

    second = copier.run(upstream)

    copy = copier.copy_of(upstream)
    assert copy.refs() == upstream.refs() and len(copy.network()["items"]) == 2
    assert second.bytes_sent < first.bytes_sent
    assert copier.copy_of(fork).can_fetch(work.git("rev-parse", "HEAD"))
    work.commit()
    work.git("push", "--quiet", fork.url, "main")
    assert [each.state for each in copier.run(fork).repositories] == ["updated"]
    assert copier.copy_of(fork).refs() == fork.refs()
    copy.fsck()


def test_self_contained_copy_never_gets_the_rest_of_the_pool(copier, upstream, work):
    fork = upstream.fork()
    copier.run(fork, self_contained=True)
    work.commit()
    work.git("push", "--quiet", fork.url, "main")
    copier.run(fork)
    copy = copier.copy_of(fork)
    assert (copy.refs(), copy.info()["network"]) == (fork.refs(), None)
    assert not copy.can_fetch(upstream.secret)
    copy.fsck()


def test_public_copy_of_a_private_repository_has_only_what_its_refs_reach(copier, upstream):
    upstream.update(visibility="private")
    copier.run(upstream, visibility="public")
    copy = copier.copy_of(upstream)
    assert copy.refs() == upstream.refs() and not copy.can_fetch(upstream.secret)


def test_partial_network_keeps_its_origin(copier, other, ports, tmp_path):
    origin = Origin(tmp_path / "origin", ports.claim()).start()
    try:
        origin.work.commit("file", "text")
        job = other.client.import_repository(
            path := other.unused_path(), origin.url, visibility="public", filter="blob:none"
        )
        other.client.wait_for_job(job)
        fork = arrived(other, path).fork()
        (failure,) = copier.try_run(fork, self_contained=True).failed
        assert "repo hydrate" in failure.message
        copier.run(fork)
        copy = copier.copy_of(fork)
        assert copy.info()["partial"] == {"origin": origin.url, "filter": "blob:none"}
        assert (copy.clone(tmp_path / "clone").path / "file").read_text() == "text"
    finally:
        origin.stop()


def test_file_that_arrives_damaged_is_not_installed(copier, other, upstream):
    class Noisy(Client):
        def read_captured_file(self, capture, file, offset=0):
            for chunk in super().read_captured_file(capture, file, offset):
                yield chunk[::-1] if chunk.startswith(b"PACK") else chunk

    copier.source = Noisy(other.url, other.token)
    (failure,) = copier.try_run(upstream).failed
    assert "arrived damaged" in failure.message
    assert list(copier.cluster.client.list_repositories(search=f"{copier.prefix}/")) == []


def test_capture_that_runs_out_is_taken_again(copier, other, upstream):
    class Forgetful(Client):
        has_forgotten = False

        def capture_network(self, repository):
            capture = super().capture_network(repository)
            if not self.has_forgotten:
                self.has_forgotten = True
                self.release_capture(capture)
            return capture

    copier.source = Forgetful(other.url, other.token)
    copier.run(upstream)
    assert copier.copy_of(upstream).refs() == upstream.refs()


def test_command_takes_the_other_token_from_its_own_variable(cluster, other, upstream, tmp_path):
    command = ["import", "--from", other.url, upstream.path, "--as", path := cluster.unused_path()]
    with closing(Terminal(tmp_path / "home")) as admin:
        admin.env |= {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}
        assert "MILLPOND_FROM_TOKEN" in admin.refusal(*command, code=3)
        said = admin.run(*command, env={"MILLPOND_FROM_TOKEN": other.token})
    assert "Imported 1 repository" in said and f"Left out the events of {upstream.path}" in said
    assert arrived(cluster, path).refs() == upstream.refs()


def test_copy_keeps_its_protection_and_still_catches_up(copier, upstream, work):
    upstream.update(protected_refs=["refs/heads/main"], read_only=True)
    copier.run(upstream)
    copy = copier.copy_of(upstream)
    assert (copy.info()["protected_refs"], copy.info()["read_only"]) == (["refs/heads/main"], True)
    assert [each.state for each in copier.run(upstream).repositories] == ["unchanged"]

    def rewrite():
        work.git("commit", "--quiet", "--amend", "-m", work.git("rev-parse", "HEAD"))
        work.git("push", "--quiet", "--force", upstream.url, "main")
        return copier.run(upstream).repositories[0].left_out

    upstream.update(protected_refs=[], read_only=False)
    assert not rewrite() and copy.refs() == upstream.refs()
    copy.update(read_only=False)
    assert "protected" in rewrite()[0].reason and copy.refs() != upstream.refs()


def test_source_that_has_turned_private_is_not_published_by_a_catch_up(copier, upstream, work):
    copier.run(upstream)
    upstream.update(visibility="private")
    copier.run(upstream)
    secret = work.commit()
    work.git("push", "--quiet", upstream.url, "main")
    (failure,) = copier.try_run(upstream).failed
    assert "--visibility public" in failure.message and not copier.copy_of(upstream).can_fetch(secret)
    copier.run(upstream, visibility="public")
    assert copier.copy_of(upstream).refs() == upstream.refs()


def test_webhooks_events_and_tokens_that_stay_behind_are_named(copier, other, upstream):
    quiet = other.create()
    report = copier.run(quiet)
    assert (report.repositories[0].notes, report.notes) == ([], [])
    feed = other.client.feed(quiet.path)
    webhook = feed.create_webhook("https://127.0.0.1:1/secret")
    token = other.client.create_token([upstream.path.upper()], "read", name="deploy")

    for report in (copier.run(quiet, upstream, dry_run=True), copier.run(quiet, upstream)):
        (note,), (events, tokens) = report.repositories[0].notes, report.notes
        assert f"webhooks ({webhook.id} to https://127.0.0.1:1" in note and "secret" not in note
        assert f"the events of {upstream.path};" in events and f"{token.id} (deploy)" in tokens


def test_copy_keeps_accept_faults_and_needs_the_flag_if_its_source_has_it_off(copier, other, tmp_path):
    history, upstream = Bare(tmp_path / "app.git"), other.create(visibility="public", accept_faults=True)
    faulty = history.grow_fault("gitmodulesUrl")
    history.git("push", "--quiet", upstream.url, "main")
    fork = upstream.fork()
    fork.update(accept_faults=False)

    for options in ({}, {"self_contained": True}):
        report = copier.try_run(fork, **options)
        assert f"{faulty}: gitmodulesUrl" in report.failed[0].message and report.bytes_sent == 0
        assert "--accept-faults" in report.failed[0].message
    (planned,) = copier.run(fork, accept_faults=True, dry_run=True).repositories
    assert [each.object for each in planned.faults] == [faulty]

    report = copier.run(fork, network=True)
    assert [[each.object for each in copy.faults] for copy in report.repositories] == [[faulty]] * 2
    assert [copier.copy_of(each).info()["accept_faults"] for each in (upstream, fork)] == [True, False]

    # The pool gains a fault that the fork's copy neither accepts nor needs.
    history.grow(ref="refs/heads/sound")
    history.git("push", "--quiet", fork.url, "sound")
    new = history.grow_fault()
    history.git("push", "--quiet", upstream.url, "main")
    upstream.fork()
    copier.run(fork)
    assert copier.copy_of(fork).refs() == fork.refs() and not copier.copy_of(fork).can_fetch(new)
    assert [each.object for each in copier.run(upstream).repositories[0].faults] == [new]


def test_missing_lfs_objects_and_the_settings_of_a_mirror_are_reported(copier, other, work):
    source, oid = other.create(default_branch="later"), "4d" * 32
    work.commit("video", f"version https://git-lfs.github.com/spec/v1\noid sha256:{oid}\nsize 7\n")
    work.git("push", "--quiet", source.url, "main")
    source.update(sync_url="http://ann:secret@127.0.0.1:1/app.git")

    ((mirror, lfs),) = (each.notes for each in copier.run(source).repositories)

    assert "mirror of http://127.0.0.1:1/app.git" in mirror and "secret" not in mirror and oid in lfs
    copy = copier.copy_of(source)
    copier.prefix += "-public"
    assert copier.run(source, visibility="public").repositories[0].notes == [mirror, lfs]
    work.git("push", "--quiet", copy.url, "main:later")
    assert (copy.info()["mirror"], copy.info()["default_branch"]) == (None, "later")
