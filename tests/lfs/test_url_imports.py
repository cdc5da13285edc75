"""Imports by URL, syncs, mirrors and hydration bring the objects from the origin's LFS server."""

import os
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from millpond.node.git.origin import lfs_batch
from tests.harness.disks import wait_until_nothing_is_in_transit
from tests.harness.lfs import Lfs, oid_of, pointer_to, push_objects
from tests.harness.mock_lfs import MockLfs
from tests.harness.origin import Response
from tests.harness.repo import Repo
from tests.imports.test_mirrors import NEVER, make_due
from tests.imports.test_urls import begin, failure

BUSY = Response(503, {"Retry-After": "0"})


@pytest.fixture
def server(new_origin):
    return MockLfs(new_origin(), new_origin())


@pytest.fixture
def mirror(cluster, server):
    server.origin.work.commit()
    repo = cluster.import_from(server.origin, sync_interval=NEVER)
    yield repo
    repo.delete()


def some(count, size=100):
    return [os.urandom(size) for _ in range(count)]


def imported(cluster, url, **fields):
    result = cluster.finish(begin(cluster, url, **fields)[1])["result"]
    return Repo(cluster, result), result["notes"]


def test_an_import_has_the_objects_of_its_whole_history(cluster, server):
    old, small, large = os.urandom(100), some(101), os.urandom(3_000_000)
    server.commit(old)
    server.origin.work.git("rm", "--quiet", "*.bin")
    server.commit(*small, large, b"")

    job = cluster.finish(begin(cluster, server.origin.url)[1])

    repo = Repo(cluster, job["result"])
    assert job["result"]["notes"] == [] and job["progress"]["bytes_done"] > len(large)
    assert [len(each) for each in server.batches] == [100, 3]
    assert all(Lfs(repo).can_read(data) for data in (old, small[0], small[-1], large))
    assert repo.info()["lfs_size"] == 102 * 100 + len(large)


def test_a_private_millpond_repository_is_an_origin(cluster, work):
    source, (first, second) = cluster.create(visibility="private"), some(2, 200_000)
    push_objects(source, work, {"first.bin": first})
    token = cluster.client.create_token([source.path], "read").token
    url = source.anonymous_url.removesuffix(".git").replace("://", f"://me:{token}@")

    repo, notes = imported(cluster, url)
    assert notes == [] and Lfs(repo).can_read(first)

    push_objects(source, work, {"second.bin": second})
    assert "notes" not in repo.sync(url=url) and Lfs(repo).can_read(second)


def test_what_is_missing_or_damaged_at_the_source_is_named_and_the_rest_arrives(cluster, server):
    good, gone, wrong, longer = some(4)
    server.commit(gone, stored=False)
    server.commit(good, wrong, longer)
    server.objects |= {oid_of(wrong): good, oid_of(longer): longer + b"more"}
    server.origin.work.commit(".lfsconfig", f"[lfs]\nurl = {server.storage.url_with('me:s3cret')}\n")

    repo, (damaged, missing, config) = imported(cluster, server.origin.url)

    assert "damaged" in damaged and oid_of(wrong) in damaged and oid_of(longer) in damaged
    assert "missing" in missing and oid_of(gone) in missing
    assert "lfs.url" in config and "s3cret" not in config
    assert [Lfs(repo).can_read(data) for data in (good, gone, wrong, longer)] == [True, False, False, False]


def test_a_pointer_gets_no_object_that_another_repository_stores(cluster, server, mirror):
    (secret,) = some(1)
    Lfs(cluster.create(visibility="private")).upload(secret)
    server.commit(secret, stored=False)

    repo, notes = imported(cluster, server.origin.url)

    assert notes == mirror.sync()["notes"] and oid_of(secret) in notes[0]
    assert not Lfs(repo).can_read(secret) and not Lfs(mirror).can_read(secret)


def test_an_import_goes_on_past_a_failing_link_and_gives_the_command_that_completes_it(cluster, server):
    first, second = some(2)
    server.commit(first, second)
    server.origin.credentials = "me:s3cret"
    url = server.origin.url_with("me:s3cret")
    server.on_download = lambda request, serve: BUSY if oid_of(second) in request.path else serve(request)

    repo, (note, advice) = imported(cluster, url)

    assert "HTTP 503" in note and oid_of(second) in note and "missing" not in note
    assert f"`millpond repo sync {repo.path} --from {server.origin.url}`, with the credentials" in advice
    assert Lfs(repo).can_read(first) and repo.sync(url=url)["notes"] == [note, advice]
    server.on_download = lambda request, serve: serve(request)
    assert "notes" not in repo.sync(url=url) and Lfs(repo).can_read(second)


def test_an_object_must_be_within_max_push_size_and_fit_on_the_disk(new_cluster, server):
    cluster, (data,), oid = new_cluster(1, router_settings={"max_push_size": 2**60}), some(1), "ab" * 32

    def commit_one_of(size):
        pointer = pointer_to(b"").replace(oid_of(b""), oid).replace("size 0", f"size {size}")
        server.origin.work.commit("huge.bin", pointer)

    commit_one_of(2**60 + 1)
    server.commit(data)
    server.objects[oid] = b""
    repo, notes = imported(cluster, server.origin.url)
    partial, _ = imported(cluster, server.origin.url, filter="blob:none")
    for note, _ in (notes, repo.sync(url=server.origin.url)["notes"], partial.hydrate()["notes"]):
        assert "max_push_size" in note and oid in note
    assert oid not in server.downloads and Lfs(repo).can_read(data)

    commit_one_of(2**60)
    server.on_download = lambda request, serve: (
        Response(200, {"Content-Length": 2**60}, b"the start") if oid in request.path else serve(request)
    )
    assert "low on disk" in failure(cluster, server.origin.url)
    wait_until_nothing_is_in_transit(cluster)


def test_a_mirror_moves_its_refs_only_with_their_objects_and_then_asks_for_nothing(server, mirror):
    (first, second), before = some(2), mirror.refs()
    server.commit(first)
    server.on_batch = lambda *_: BUSY
    error = make_due(mirror)["last_error"]
    assert "HTTP 503" in error and f"`millpond repo sync {mirror.path}`" in error and mirror.refs() == before

    server.on_batch = lambda request, backend: backend(request)
    assert make_due(mirror)["last_error"] is None and Lfs(mirror).can_read(first)

    server.origin.work.commit("copy.bin", pointer_to(first) + "\n")
    server.commit(second, stored=False)
    assert oid_of(second) in make_due(mirror)["notes"][0]
    make_due(mirror)
    assert server.batches == [[oid_of(first)], [oid_of(second)]]


def test_a_mirror_that_is_refused_says_why_and_how_to_ask_again(server, mirror):
    (data,) = some(1)
    server.commit(data)
    server.on_batch = lambda *_: Response(403, {})
    note, advice = make_due(mirror)["notes"]
    assert "HTTP 403" in note and "missing" not in note and f"`millpond repo sync {mirror.path}`" in advice

    server.on_batch = lambda request, backend: backend(request)
    assert "notes" not in mirror.sync() and Lfs(mirror).can_read(data)


@pytest.mark.parametrize("fields", [{"sync_interval": NEVER}, {"filter": "blob:limit=1m"}])
def test_stored_credentials_fetch_nothing_for_a_pointer_that_was_pushed(cluster, server, fields):
    (dropped, secret), work = some(2), server.origin.work
    work.commit()
    work.git("checkout", "--quiet", "-b", "dropped")
    server.commit(dropped, stored=False)
    work.git("checkout", "--quiet", "main")
    server.origin.credentials = "me:s3cret"
    repo, _ = imported(cluster, server.origin.url_with("me:s3cret"), **fields)
    work.git("checkout", "--quiet", "dropped")
    server.commit(secret)
    work.git("push", "--quiet", repo.url, "dropped:refs/heads/guess")
    work.git("checkout", "--quiet", "main")
    work.git("branch", "--quiet", "-D", "dropped")
    server.objects[oid_of(dropped)] = dropped

    assert repo.sync()["deleted"] == 1
    server.origin.credentials = "me:rotated"
    repo.sync(url=server.origin.url_with("me:rotated"))

    assert Lfs(repo).can_read(dropped) and not Lfs(repo).can_read(secret)
    assert not any(oid_of(secret) in batch for batch in server.batches)
    repo.delete()


def test_a_sync_that_is_asked_for_brings_what_earlier_ones_could_not(cluster, server):
    old, only_here = some(2)
    server.commit(old)
    server.origin.work.git("checkout", "--quiet", "-b", "kept")
    server.commit(only_here)
    server.origin.work.git("checkout", "--quiet", "main")
    server.origin.lfs = None
    repo, (note, _) = imported(cluster, server.origin.url)
    assert "shows no LFS server" in note and oid_of(old) in note
    server.origin.work.git("push", "--quiet", repo.url, "kept:refs/heads/ours")
    server.origin.work.git("branch", "--quiet", "-D", "kept")
    repo.sync(url=server.origin.url)

    server.origin.lfs = server
    assert repo.sync(url=server.origin.url) == {"created": 0, "updated": 0, "deleted": 0, "left_out": []}
    assert Lfs(repo).can_read(old) and Lfs(repo).can_read(only_here)


def test_a_sync_that_must_start_again_downloads_nothing_twice(cluster, server, mirror):
    (data,), asked, go_on = some(1), Event(), Event()
    server.commit(data)
    server.on_download = lambda request, serve: asked.set() or (go_on.wait(30) and serve(request))
    with ThreadPoolExecutor() as threads:
        synced = threads.submit(mirror.sync)
        assert asked.wait(30)
        cluster.client.update_repository(mirror.id, quota=10**9)
        go_on.set()
        assert synced.result()["updated"] == 1
    assert len(server.origin.pack_requests) == 3, "the import, and two tries"
    assert server.downloads == [oid_of(data)] and Lfs(mirror).can_read(data)


def test_a_blocked_object_is_not_brought_back(cluster, server):
    purged, other = some(2)
    server.commit(other)
    repo, _ = imported(cluster, server.origin.url)
    Lfs(repo).upload(purged)
    cluster.finish(cluster.begin(f"{repo.route}/purge", {"objects": [oid_of(purged)]}))
    server.commit(purged)

    (note,) = repo.sync(url=server.origin.url)["notes"]
    assert "purged" in note and oid_of(purged) in note and not Lfs(repo).can_read(purged)

    repo.delete()
    again, notes = imported(cluster, server.origin.url, path=repo.path)
    assert notes == [note] and Lfs(again).can_read(other)
    assert oid_of(purged) not in server.downloads


def test_hydration_brings_the_objects_of_the_origins_pointers_only(cluster, server, tmp_path):
    data, gone, unrelated = some(3)
    server.origin.work.commit(".gitattributes", "*.bin filter=lfs\n")
    server.origin.work.git("rm", "--quiet", ".gitattributes")
    server.commit(gone, stored=False)
    server.commit(data)
    server.objects[oid_of(unrelated)] = unrelated
    repo, (note,) = imported(cluster, server.origin.url, filter="blob:none")
    assert "repo hydrate" in note and server.batches == []
    fork = repo.fork()
    server.origin.work.commit("guess.bin", pointer_to(unrelated))
    server.origin.work.git("push", "--quiet", fork.url, "main")

    (note,) = fork.hydrate()["notes"]

    assert oid_of(gone) in note
    assert Lfs(fork).can_read(data) and not Lfs(fork).can_read(unrelated)


def test_hydration_brings_the_objects_of_all_the_origins_pointers_that_it_keeps(cluster, server):
    (unreachable, pushed, late), work = some(3), server.origin.work
    work.commit()
    for name, data in {"unreachable": unreachable, "pushed": pushed, "late": late}.items():
        work.git("checkout", "--quiet", "-b", name, "main")
        server.commit(data)
    work.git("checkout", "--quiet", "main")
    repo, _ = imported(cluster, server.origin.url, filter="blob:none")
    # These pushes send no pointer. The next one sends a blob that is promised too.
    work.git("checkout", "--quiet", "unreachable")
    work.commit()
    work.git("push", "--quiet", repo.url, "unreachable")
    work.git("checkout", "--quiet", "--orphan", "again", "pushed")
    work.commit()
    work.git("push", "--quiet", repo.url, ":unreachable", ":pushed", ":late")
    work.git("push", "--quiet", repo.url, "again")
    pushes = ["late"]

    def push_meanwhile(request, backend):
        if pushes:
            work.git("push", "--quiet", repo.url, pushes.pop())
        return backend(request)

    server.on_batch = push_meanwhile
    assert repo.hydrate()["notes"] == []
    assert [Lfs(repo).can_read(data) for data in (unreachable, pushed, late)] == [True] * 3


def test_a_set_that_cannot_store_objects_yet_says_so(new_cluster, server):
    cluster, (data,) = new_cluster(1, node_settings={"max_format_level": 4}), some(1)
    server.commit(data)
    repo, (note, advice) = imported(cluster, server.origin.url)
    assert "format level 5" in note and oid_of(data) in note
    assert repo.sync(url=server.origin.url)["notes"] == [note, advice] and server.batches == []


@pytest.mark.parametrize("suffix", ["", "/", ".git", ".git/"])
def test_the_server_is_where_git_lfs_looks_for_it(suffix):
    assert lfs_batch.url_for(f"https://host/app{suffix}") == "https://host/app.git/info/lfs/objects/batch"
