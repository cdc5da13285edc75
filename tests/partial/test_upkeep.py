"""Housekeeping, publishing, leaving, syncing and hydrating."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.disks import pool_directories
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, pack_of, raw_push
from tests.partial.steps import (
    blob,
    commit_entry,
    imported,
    non_promisor,
    packs_of,
    stored,
    unchecked_out,
    write_blob,
)


def push_own(clone, name, branch="main"):
    own = write_blob(clone, f"{name} of {clone.path}")
    made = commit_entry(clone, name, own)
    clone.git("push", "origin", f"HEAD:refs/heads/{branch}")
    return {own, *made}


@pytest.mark.parametrize("pooled", [False, True])
def test_housekeeping_keeps_the_two_kinds_apart(partial, origin, tmp_path, pooled):
    origin.work.git("checkout", "--quiet", "-b", "side")
    origin.work.commit("side")
    origin.work.git("checkout", "--quiet", "main")
    repo = partial(visibility="public" if pooled else "private")
    repo = repo.fork() if pooled else repo
    clone = unchecked_out(repo, tmp_path / "clone")
    for name in ("HEAD:a", "HEAD~:a", "HEAD:deep/b"):
        clone.git("show", name)
    kept = push_own(clone, "c") | push_own(clone, "d")
    dropped = push_own(clone, "e", "gone")
    clone.git("push", "origin", ":gone", ":side")
    before = imported(repo)

    assert {"geometric_repack", "pool merge_imported" if pooled else "merge_imported"} <= set(repo.optimize())
    assert (imported(repo), non_promisor(repo)) == (before, kept | dropped)
    assert "prune" in repo.optimize(prune=True)
    assert (imported(repo), non_promisor(repo)) == (before, kept)
    assert [len(kind) for kind in packs_of(repo)] == [2, 1]
    repo.fsck()
    assert repo.can_fetch(blob(origin.work, "side", "side"))


def test_unreachable_non_promisor_objects_get_their_grace(new_cluster, origin, tmp_path):
    cluster = new_cluster(1, {"prune_after": "1s"})
    origin.work.commit("a")
    repo = cluster.import_from(origin, filter="blob:none")
    clone = unchecked_out(repo, tmp_path / "clone")
    kept, dropped, before = push_own(clone, "c"), push_own(clone, "d", "gone"), imported(repo)
    clone.git("push", "origin", ":gone")
    wait_for(lambda: "full_repack" in repo.optimize(), "a full repack")
    assert sorted(packs_of(repo)[1], key=lambda pack: pack != kept) == [kept, dropped]
    repo.fsck()
    wait_for(lambda: repo.optimize() and non_promisor(repo) == kept, "the grace to end")
    assert imported(repo) == before


def test_many_small_loads_are_merged_without_being_asked(cluster, origin, tmp_path):
    origin.work.history(20)
    repo = cluster.import_from(origin, filter="blob:none", visibility="public").fork()
    clone = unchecked_out(repo, tmp_path / "clone")
    for n in range(1, 19):
        clone.git("show", f"HEAD~{20 - n}:notes/{n % 16}.txt")
    pool = next(iter(pool_directories(repo).values()))
    wait_for(lambda: len(list(pool.glob("objects/pack/*.idx"))) < 10, "the packs to be merged")
    repo.clone(tmp_path / "all").git("fsck", "--full")


@pytest.mark.parametrize("how", ["update", "fork"])
def test_turning_public_withdraws_what_no_ref_reaches(partial, origin, tmp_path, how):
    work = origin.work
    work.git("checkout", "--quiet", "-b", "side")
    secrets = [work.commit("picked"), work.commit("loaded"), work.commit("promised")]
    picked, loaded, promised = (blob(work, name) for name in ("picked", "loaded", "promised"))
    work.git("checkout", "--quiet", "main")
    repo = partial()
    clone = unchecked_out(repo, tmp_path / "clone")
    clone.git("show", loaded)
    own = commit_entry(clone, "copy", picked)
    assert (
        raw_push(repo, [(ZERO, own[0], "refs/heads/own")], pack_of(clone, *own, objects=True))[0]
        == "unpack ok"
    )
    clone.git("push", "origin", ":side")

    if how == "fork":
        repo = repo.fork(visibility="public")
    else:
        repo.update(visibility="public")
    origin.requests.clear()
    assert not any(map(repo.can_fetch, [*secrets, loaded, promised])) and origin.requests == []
    assert non_promisor(repo) == set(own) and picked not in stored(repo)
    repo.fsck()
    assert repo.clone(tmp_path / "all").git("rev-parse", "origin/own:copy") == picked


def test_a_member_that_leaves_stays_partial(partial, origin, cluster, tmp_path):
    upstream = partial(visibility="public")
    fork = upstream.fork()
    shared = push_own(unchecked_out(upstream, tmp_path / "upstream"), "c")
    assert "feed_pool" in upstream.optimize()
    clone = unchecked_out(fork, tmp_path / "clone")
    clone.git("fetch", "--filter=blob:none", upstream.url, "main")
    clone.git("update-ref", "HEAD", "FETCH_HEAD")
    own = push_own(clone, "d")

    assert fork.leave()["partial"] and origin.requests == []
    assert non_promisor(fork) == shared | own
    fork.fsck()
    fork.clone(tmp_path / "all").git("fsck", "--full")
    for joiner, member in (
        (fork, upstream),
        (cluster.create(), upstream),
        (fork, cluster.create(visibility="public")),
    ):
        status, answer = cluster.request("PUT", f"{joiner.route}/network", {"member": member.id})
        assert status == 409 and "hydrate it first" in answer["error"]["message"]


def test_sync_follows_the_origin_and_keeps_what_was_done_here(partial, origin, tmp_path):
    work = origin.work
    for name in ("forced", "deleted", "contested", "behind", "dropped-here"):
        work.git("branch", name)
    repo = partial()
    clone = unchecked_out(repo, tmp_path / "clone")
    push_own(clone, "c", "contested")
    clone.git("push", "origin", "HEAD:refs/heads/own", ":dropped-here")
    work.git("push", repo.url, f"{work.commit('d')}:refs/heads/behind")
    work.commit("e")
    for name, target in [("forced", "v1~"), ("contested", "main"), ("behind", "main"), ("new", "main")]:
        work.git("branch", "--force", name, target)
    work.git("branch", "--delete", "deleted")
    work.git("checkout", "--quiet", "new")

    left_out = [{"ref": "refs/heads/contested", "reason": "it has been changed here too"}]
    assert repo.sync() == {"created": 1, "updated": 3, "deleted": 1, "left_out": left_out}
    ours = dict.fromkeys(["refs/heads/contested", "refs/heads/own"], clone.git("rev-parse", "HEAD"))
    assert repo.refs() | {"refs/heads/dropped-here": work.git("rev-parse", "v1^{}")} == origin.refs() | ours
    assert repo.info()["default_branch"] == "new" and blob(work, "e") not in stored(repo)
    generation = repo.info()["generation"]
    assert repo.sync() == {"created": 0, "updated": 0, "deleted": 0, "left_out": left_out}
    assert repo.info()["generation"] == generation
    repo.optimize(prune=True)
    repo.fsck()
    repo.clone(tmp_path / "all").git("fsck", "--full")


def test_a_push_during_a_sync_is_not_undone(partial, origin, cluster, tmp_path):
    repo = partial()
    clone = unchecked_out(repo, tmp_path / "clone")
    origin.work.commit()
    with cluster.failpoint("source-checked") as failpoint:
        job = cluster.begin(f"{repo.route}/sync")
        failpoint.wait_reached()
        push_own(clone, "c")
    assert cluster.finish(job)["result"]["left_out"][0]["ref"] == "refs/heads/main"
    assert repo.refs()["refs/heads/main"] == clone.git("rev-parse", "HEAD")


def test_the_owner_of_a_fork_cannot_sync_with_its_parents_credentials(partial, cluster):
    parent = partial(visibility="public")
    fork, token = parent.fork(), cluster.client.create_token(["tests/*"], "admin").token
    assert cluster.request("POST", f"{fork.route}/sync", token=token)[0] == 403
    assert cluster.api("POST", f"{parent.route}/sync", token=token)["updated"] == 0


def test_a_network_follows_its_origin_to_another_address(partial, origin, new_origin, tmp_path):
    parent, moved = partial(visibility="public"), new_origin()
    fork = parent.fork()
    moved.work.git("pull", "--quiet", "--tags", origin.work.path, "main")
    origin.stop()
    parent.sync(url=moved.url)
    assert fork.info()["partial"]["origin"] == moved.url
    fork.clone(tmp_path / "clone")


@pytest.mark.parametrize("pooled", [False, True])
def test_a_hydrated_repository_is_an_ordinary_one(partial, origin, cluster, tmp_path, pooled):
    repo = partial(visibility="public")
    fork = repo.fork() if pooled else None
    clone = unchecked_out(repo, tmp_path / "clone")
    with cluster.failpoint("rewritten") as failpoint:
        job = cluster.begin(f"{repo.route}/hydrate")
        failpoint.wait_reached()
        own = push_own(clone, "c")
    result = cluster.finish(job)["result"]
    assert (result["partial"], result["network"], len(origin.pack_requests)) == (None, None, 1)
    assert not imported(repo) and own <= non_promisor(repo)
    assert not any("promisor" in (each / "config").read_text() for each in repo.directories().values())
    repo.fsck()
    with origin.down():
        repo.clone(tmp_path / "all").git("fsck", "--full")
        assert repo.hydrate()["partial"] is None and "full_repack" in repo.optimize()
    if fork:
        assert fork.info()["partial"]
        fork.clone(tmp_path / "fork")


def test_a_repository_that_cannot_be_hydrated_stays_as_it_is(partial, origin, cluster):
    origin.work.commit(".gitmodules", '[submodule "x"]\n\tpath = x\n\turl = --upload-pack=true\n')
    repo = partial()
    with origin.down():
        assert (
            origin.url in cluster.finish(cluster.begin(f"{repo.route}/hydrate"), "failed")["error"]["message"]
        )
    assert (
        "gitmodulesUrl"
        in cluster.finish(cluster.begin(f"{repo.route}/hydrate"), "failed")["error"]["message"]
    )
    assert repo.info()["partial"]


@pytest.mark.parametrize("annotated", [[], ["-a", "-m", "Of a blob"]])
def test_a_sync_brings_the_promised_blob_that_a_new_tag_names(partial, origin, annotated):
    repo, old = partial(), blob(origin.work, "a", "HEAD~")
    origin.work.commit("c")
    origin.work.git("tag", *annotated, "key", old)
    assert repo.sync()["created"] == 1
    assert repo.refs() == origin.refs() and old in imported(repo)
    repo.fsck()


def test_a_fork_follows_a_forced_update_and_cannot_retarget_its_network(partial, origin, cluster):
    fork = partial(visibility="public").fork(visibility="private")
    origin.work.git("reset", "--quiet", "--hard", "HEAD~")
    assert fork.sync() == {"created": 0, "updated": 1, "deleted": 0, "left_out": []}
    job = cluster.begin(f"{fork.route}/sync", {"url": origin.url.removesuffix("/.git")})
    assert "leave that first" in cluster.finish(job, "failed")["error"]["message"]


def test_a_sync_from_an_unrelated_repository_changes_nothing(partial, new_origin, cluster):
    repo, other = partial(), new_origin()
    other.work.commit()
    before = repo.info()
    job = cluster.begin(f"{repo.route}/sync", {"url": other.url})
    assert "shares no history" in cluster.finish(job, "failed")["error"]["message"]
    assert repo.info() == before


def test_what_a_sync_brings_during_a_rewrite_never_leans_on_non_promisor_objects(
    partial, origin, cluster, tmp_path
):
    repo, work = partial(), origin.work
    work.git("checkout", "--quiet", "-b", "topic")
    shared = work.commit("c")
    work.git("push", repo.url, "topic")
    work.commit("d")
    work.git("checkout", "--quiet", "main")
    with ThreadPoolExecutor(1) as thread, cluster.failpoint("rewritten") as failpoint:
        publishing = thread.submit(repo.update, visibility="public")
        failpoint.wait_reached()
        repo.sync()
    publishing.result()
    work.git("push", repo.url, ":topic")
    repo.optimize(prune=True)
    assert shared in imported(repo)


def test_loaded_blobs_do_not_use_up_a_quota(partial, origin, tmp_path):
    origin.work.commit("large", random.Random(1).randbytes(50_000))
    repo = partial()
    repo.update(quota=20_000)
    push_own(repo.clone(tmp_path / "clone"), "c")
    assert sum(file.stat().st_size for file in repo.directories()["node-1"].glob("objects/pack/*")) > 50_000
