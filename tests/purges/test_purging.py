"""What a purge removes, what it leaves, and when it is refused."""

import os
from functools import partial

import pytest

from millpond.client import Client
from millpond.errors import Forbidden, StillReachable
from tests.backup.steps import at
from tests.harness import disks
from tests.harness.git import Work, git
from tests.harness.load import Pushers
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, pack_of, raw_push
from tests.networks.steps import files, force_push_away_a_secret, held_at, revive
from tests.purges.steps import holders, not_reached


@pytest.mark.parametrize(("visibility", "size"), [("public", 2000), ("private", 300_000)])
def test_no_file_of_any_daemon_has_the_bytes_afterwards(cluster, leaked, work, tmp_path, visibility, size):
    repo, fork, secret = leaked(cluster, size, visibility=visibility)
    unrelated = force_push_away_a_secret(fork, work)
    repo.optimize()
    # These put it into the pack cache, a view, a capture, an intake and the journal.
    assert fork.can_fetch(secret.commit)
    capture = cluster.client.capture_network(repo.id)
    assert raw_push(
        repo, [("1" * 40, secret.commit, "refs/heads/stale")], pack_of(work, secret.commit, "^main")
    )[1].startswith("ng")
    assert disks.files_with(secret.sample, *cluster.daemons)

    result = repo.purge(secret.blob)
    assert disks.files_with(secret.sample, *cluster.daemons) == []
    assert (result["repositories"], not_reached(result)) == (2, {("backups", "backups")})
    assert (
        cluster.request("GET", f"/captures/{capture.id}/files/{capture.repositories[0].refs.digest}")[0]
        == 404
    )
    for each in (repo, fork):
        assert not each.can_fetch(secret.blob) and not each.can_fetch(secret.commit)
        each.fsck()
    assert fork.can_fetch(unrelated)
    assert fork.clone(tmp_path / "copy").git("rev-parse", "HEAD") == work.git("rev-parse", "HEAD")
    record = next(each for each in cluster.client.list_audit_records() if each.action == "purge_objects")
    assert (record.subject, record.request, record.status) == (repo.path, {"objects": [secret.blob]}, 202)


def test_a_file_that_was_stored_as_a_delta_of_the_secret_survives_it(cluster, work):
    repo, text, key = cluster.create(), os.urandom(30_000), os.urandom(1000)
    work.history(20)
    work.commit("config", text + key)
    blob = work.git("rev-parse", "HEAD:config")
    work.git("push", repo.url, "main")
    fork = repo.fork()
    fork.optimize()
    (work.path / "config").write_bytes(text)
    work.git("commit", "--all", "--amend", "--no-edit")
    clean = work.git("rev-parse", "HEAD:config")
    for each in (repo, fork):
        # Only a delta against the secret, with which the node completes the pack.
        pack = work.try_git(
            "pack-objects", "--stdout", "--thin", "--shallow", "--revs", stdin="HEAD\n^HEAD@{1}\n"
        ).stdout
        assert len(pack) < 1000
        assert raw_push(
            each, [(each.refs()["refs/heads/main"], work.git("rev-parse", "HEAD"), "refs/heads/main")], pack
        )[1].startswith("ok")
    repo.purge(blob.upper())
    assert disks.files_with(key[100:164], *cluster.daemons) == []
    assert fork.can_fetch(clean)
    directory = fork.directories()["node-1"]
    assert len(files(directory, "bitmap")) == 1
    git(directory, "commit-graph", "verify")
    fork.fsck()


def test_purging_a_commit_takes_the_files_that_it_brought_and_spares_the_work_before_it(cluster, plant, work):
    repo, before = cluster.create(), work.commit("unfinished")
    secret, after = plant(), work.commit("later")
    work.git("push", repo.url, "main")
    work.git("push", "--force", repo.url, "main~3:main")
    repo.purge(secret.commit)
    assert disks.files_with(secret.sample, *cluster.daemons) == []
    assert (repo.can_fetch(before), repo.can_fetch(after)) == (True, False)
    repo.fsck()


def test_in_a_partial_family_it_withdraws_a_commits_promises_and_gives_no_fork_a_later_one(cluster, origin):
    work = origin.work
    work.history(3)
    commit = work.commit("secret")
    parent = cluster.import_from(origin, filter="blob:none")
    fork = parent.fork()
    work.commit("later")
    parent.sync()
    secret, later = work.git("rev-parse", "HEAD:secret", "HEAD:later").split()
    for repo in (parent, fork):
        work.git("push", "--force", repo.url, "main~2:main")
    parent.purge(commit)
    assert [repo.can_fetch(oid) for repo in (parent, fork) for oid in (secret, later)] == [
        False,
        True,
        False,
        False,
    ]
    for repo in (parent, fork):
        repo.fsck()


def test_a_dry_run_names_every_ref_that_reaches_an_object(cluster, plant, work):
    repo, clean = cluster.create(visibility="public"), work.git("rev-parse", "HEAD")
    work.git("checkout", "-b", "side")
    secret = plant()
    work.git("rm", "config/secret")
    work.git("commit", "--message", "Remove it")
    work.git("checkout", "-b", "merged", "main")
    work.commit("other")
    work.git("merge", "--no-edit", "side")
    work.git("tag", "--annotate", "--message", "Inner", "inner", secret.commit)
    work.git("tag", "--annotate", "--message", "Outer", "outer", "inner")
    work.git("tag", "blob", secret.blob)
    work.git("tag", "tree", f"{secret.commit}^{{tree}}")
    work.git("tag", "clean-tree", "main^{tree}")
    work.git("push", "--mirror", repo.url)
    fork, tidy = repo.fork(visibility="private"), repo.fork()
    work.git("push", fork.url, "side:refs/pull/1/head")
    tainted = [
        "refs/heads/merged",
        "refs/heads/side",
        *(f"refs/tags/{n}" for n in ("blob", "inner", "outer", "tree")),
    ]
    work.git("push", tidy.url, *(f":{name}" for name in tainted))
    generation = repo.info()["generation"]

    preview = tidy.purge(secret.blob, "1" * 40, dry_run=True)
    assert holders(preview) == {repo.path: tainted, fork.path: sorted([*tainted, "refs/pull/1/head"])}
    assert (preview["repositories"], preview["unknown"]) == (3, ["1" * 40])
    reached_by = {
        secret.commit: [name for name in tainted if name not in ("refs/tags/blob", "refs/tags/tree")],
        work.git("rev-parse", "tree"): [name for name in tainted if name != "refs/tags/blob"],
        work.git("rev-parse", "inner"): ["refs/tags/inner", "refs/tags/outer"],
    }
    for oid, refs in reached_by.items():
        assert holders(repo.purge(oid, dry_run=True))[repo.path] == refs
    assert len(holders(repo.purge(clean, dry_run=True))) == 3

    with pytest.raises(
        StillReachable, match=rf"{repo.path} \(refs/heads/merged, .* and 1 more\); {fork.path}"
    ) as refusal:
        cluster.client.purge_objects(repo.id, [secret.blob])
    assert [each.path for each in refusal.value.holders] == [repo.path, fork.path]
    assert repo.info()["generation"] == generation


@pytest.mark.parametrize("visibility", ["public", "private"])
def test_detached_repositories_keep_their_copies_and_cannot_bring_them_back(cluster, plant, work, visibility):
    repo, secret = cluster.create(visibility=visibility), plant()
    work.git("push", repo.url, "main")
    holder = repo.fork()
    assert (
        cluster.request("POST", f"{repo.route}/purge", {"objects": [secret.blob], "detach": True})[0] == 409
    )
    work.git("push", "--force", repo.url, "main~:main")

    result = repo.purge(secret.blob, detach=True)
    assert (result["detached"], result["repositories"]) == ([holder.path], 1)
    assert ("repository", holder.path) in not_reached(result)
    assert (holder.info()["network"], holder.can_fetch(secret.blob), repo.can_fetch(secret.blob)) == (
        None,
        True,
        False,
    )
    holder.fsck()
    work.git("push", holder.url, "main:refs/heads/again")
    assert repo.purge(secret.blob, dry_run=True)["holders"] == []
    if visibility == "public":
        status, refusal = cluster.request("PUT", f"{holder.route}/network", {"member": repo.path})
        assert (
            status == 409 and f"cannot join: object {secret.blob} was purged" in refusal["error"]["message"]
        )
        repo.leave()
        status, refusal = cluster.request("PUT", f"{repo.route}/network", {"member": holder.path})
        assert (
            status == 409
            and f"blocks object {secret.blob}, and the network does not" in refusal["error"]["message"]
        )


@pytest.mark.parametrize(
    ("objects", "status", "cause"),
    [
        (["1" * 40], 404, "Nothing was changed; check the id"),
        (["8ab686e"], 400, "is not a whole object id"),
        (["--all"], 400, "is not a whole object id"),
        (["1" * 64], 400, "is not an id in sha1"),
        ([], 400, "objects"),
    ],
)
def test_an_unknown_or_malformed_id_changes_nothing(cluster, leaked, objects, status, cause):
    repo, _, secret = leaked(cluster)
    generation = repo.info()["generation"]
    found, refusal = cluster.request(
        "POST", f"{repo.route}/purge", {"objects": objects and [secret.blob, *objects]}
    )
    assert found == status and cause in refusal["error"]["message"]
    assert repo.info()["generation"] == generation


def test_the_admin_of_every_member_may_not_purge(cluster, leaked):
    repo, fork, secret = leaked(cluster)
    client = Client(cluster.url, cluster.client.create_token([repo.path, fork.path], "admin").token)
    with pytest.raises(Forbidden, match="whole cluster"):
        client.preview_purge(repo.id, [secret.blob])


def test_pushes_go_on_and_one_that_revives_the_object_stops_the_purge(cluster, leaked, work, tmp_path):
    repo, fork, secret = leaked(cluster, visibility="public")
    with cluster.failpoint("purge-repacked") as failpoint:
        job = cluster.begin(f"{repo.route}/purge", {"objects": [secret.blob]})
        failpoint.wait_reached()
        assert revive(fork, work, secret.commit)[1] == "ok refs/heads/revived"
    assert f"{fork.path} (refs/heads/revived)" in cluster.finish(job, "failed")["error"]["message"]
    assert secret.blob not in [each.object for each in cluster.client.list_blocks()]
    fork.fsck()

    work.git("push", fork.url, ":refs/heads/revived")
    with Pushers([repo, fork], tmp_path) as pushers:
        with cluster.failpoint("purge-repacked") as failpoint:
            job = cluster.begin(f"{repo.route}/purge", {"objects": [secret.blob]})
            failpoint.wait_reached()
            late = repo.fork()
            pushers.wait_for_more()
        cluster.finish(job)
    assert not pushers.failures
    pushers.assert_nothing_lost(tmp_path)
    assert disks.files_with(secret.sample, *cluster.daemons) == []
    late.fsck()


@pytest.mark.parametrize("is_checked_by_git", [True, False])
def test_a_push_that_was_checked_before_the_purge_is_refused_and_leaves_no_bytes(
    cluster, leaked, work, is_checked_by_git
):
    repo, fork, secret = leaked(cluster)
    # Git checks a push of many refs. A small one is only in memory, so the job has nothing to wait for.
    commands = [(ZERO, secret.commit, f"refs/heads/old-{n}") for n in range(20 if is_checked_by_git else 1)]
    push = partial(raw_push, fork, commands, pack_of(work, secret.commit, "^main"))
    with held_at(cluster, "push-checked", push) as pushing:
        job = cluster.begin(f"{repo.route}/purge", {"objects": [secret.blob]})
        if is_checked_by_git:
            wait_for(lambda: "quarantine" in cluster.job(job)["progress"]["step"], "the job to wait for it")
        else:
            cluster.finish(job)
    assert "was purged" in pushing.result()[0]
    cluster.finish(job)
    assert disks.files_with(secret.sample, *cluster.daemons) == []


def test_it_works_in_sha256_from_the_command_line(cluster, terminal, tmp_path):
    work, repo = Work.init(tmp_path / "sha256", "sha256"), cluster.create(object_format="sha256")
    work.history(2)
    work.commit()
    work.git("push", repo.url, "main")
    blob, options = work.git("rev-parse", "HEAD:file"), {"env": at(cluster)}
    purge = ("repo", "purge", repo.path, blob)
    assert "refs/heads/main" in terminal.run(*purge, "--dry-run", **options)
    assert "refs still reach" in terminal.refusal(*purge, "--yes", code=5, **options)
    work.git("push", "--force", repo.url, "main~:main")
    assert "give --yes" in terminal.refusal(*purge, code=2, **options)
    said = terminal.run(*purge, "--yes", **options)
    assert said.startswith("Purged 1 object from 1 repository\nNot reached: backups")
    assert f"{blob}  {repo.path}" in terminal.run("block", "list", **options)
    terminal.run("block", "lift", blob, **options)
    assert "is not blocked" in terminal.refusal("block", "lift", blob, code=4, **options)
    repo.fsck()
