"""Reads through the API across forks and origins, and while replicas and workers fail."""

from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from millpond.client.client import Client
from millpond.cluster.rpc import browse
from millpond.node.storage import disk
from tests.forge.editing import published, refusal, stock_commit
from tests.forge.histories import exact, stock, unpacked
from tests.harness import disks, processes
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct, route_to


@pytest.fixture(scope="module")
def unscrubbed(running_cluster):
    with running_cluster(node_settings={"scrub_rate": 0}) as cluster:
        yield cluster


def workers_of(node):
    return [each for each in processes.descendants(node.pid) if processes.is_worker(each)]


def test_fork_is_compared_with_its_upstream_and_nothing_is_copied(cluster, work):
    start = work.commit("a")
    upstream = published(cluster, work, visibility="public")
    fork, stranger = upstream.fork(visibility="private"), published(cluster, work)
    work.commit("b")
    work.git("push", upstream.url, "main")
    work.git("switch", "-c", "topic", start)
    secret = work.commit("c")
    work.git("push", fork.url, "topic")
    browser, before = cluster.client.browser(upstream.path), upstream.settle()

    found = browser.compare("main", "topic", head_repository=fork.path)

    assert (found.head, found.merge_base, found.ahead, found.behind) == (secret, start, 1, 1)
    assert exact(found, "patch") == stock(work, "diff", "--full-index", "main...topic")
    assert upstream.settle() == before and not upstream.can_fetch(secret)
    for revision in (secret, secret[:10]):
        assert refusal(browser.commit, revision).startswith("404")
    assert "is not in the network" in refusal(browser.compare, "main", "main", head_repository=stranger.id)
    outsider = Client(cluster.url, cluster.client.create_token(["other/*"], "read").token)
    assert outsider.browser(upstream.id).commit().parents == [start]
    hidden = refusal(outsider.browser(upstream.id).compare, "main", "topic", head_repository=fork.path)
    assert hidden == refusal(outsider.get_repository, fork.path) and hidden.startswith("404")


def test_partial_repository_loads_only_what_is_read_in_one_request_each(cluster, origin):
    work, large = origin.work, Random(1).randbytes(400_000)
    files = {f"{folder}/{n}": f"{folder} {n}\n" for folder in ("a", "b/c") for n in range(20)}
    stock_commit(work, files | {"b/.gitattributes": "c/0 export-ignore\n", "large": large, "never": "read"})
    stock_commit(work, {f"a/{n}": f"new {n}\n" for n in range(1, 10)})
    repo = cluster.import_from(origin, filter="blob:none", visibility="public")
    browser = cluster.client.browser(repo.fork().id)

    def loads(read):
        origin.requests.clear()
        return read(), [len(wanted) for wanted in origin.pack_requests]

    assert loads(lambda: len(list(browser.history(path="a/1")))) == (2, [])
    assert loads(lambda: {each.size for each in browser.tree("a")}) == ({None}, [])
    assert loads(lambda: browser.read("a/0")) == (b"a 0\n", [1])
    assert loads(lambda: browser.read("", work.git("rev-parse", "HEAD:large"))) == (large, [1])
    patch = stock(work, "show", "--format=", "--full-index")
    assert loads(lambda: exact(browser.compare(None, "main"), "patch")) == (patch, [18])
    archive = unpacked(stock(work, "archive", "--format=zip", "main", "b/c"))
    assert loads(lambda: unpacked(b"".join(browser.archive(format="zip", prefix="", path="b/c")))) == (
        archive,
        [21],
    )
    assert loads(lambda: refusal(browser.read, "", "1" * 40)[:3]) == ("404", [])
    with origin.down():
        assert browser.read("a/0") == b"a 0\n"
        for said in (refusal(browser.read, "never"), refusal(next, browser.archive())):
            assert said.startswith("502") and origin.url in said


def test_read_sees_the_last_push_though_a_replica_lags_and_the_leader_dies(new_cluster, work):
    cluster = new_cluster()
    work.commit()
    repo = published(cluster, work)
    browser, leader = cluster.client.browser(repo.id), cluster.leader_of(repo)
    laggard = next(node for node in cluster.nodes if node is not leader)
    laggard.pause()
    tip = work.commit(data="last")
    work.git("push", repo.url, "main")
    leader.kill()
    laggard.resume()

    def look(_):
        return next(browser.refs()).id, browser.commit().id, browser.read("file")

    with ThreadPoolExecutor(3) as threads:
        assert set(threads.map(look, range(6))) == {(tip, tip, b"last")}


def test_damaged_replica_leaves_the_answer_to_another_and_is_repaired(unscrubbed, work):
    cluster, data = unscrubbed, Random(1).randbytes(100_000)
    work.commit(data=data)
    repo = published(cluster, work)
    # An idle cluster sends reads to the leader.
    directory = repo.directories()[cluster.leader_of(repo).name]
    (pack,) = directory.glob("objects/pack/*.pack")
    sound = pack.read_bytes()
    disks.flip_a_byte(pack)
    assert cluster.client.browser(repo.id).read("file") == data
    wait_for(lambda: disk.read(pack) == sound, "the repair")
    repo.settle()


def test_object_that_a_damaged_index_hides_is_not_reported_missing(unscrubbed, work):
    cluster = unscrubbed
    work.commit()
    tip, blob = work.commit(data="last"), work.git("rev-parse", "HEAD:file")
    old_tree = work.git("rev-parse", "HEAD~^{tree}")
    repo = published(cluster, work)
    browser, directory = cluster.client.browser(repo.id), repo.directories()[cluster.leader_of(repo).name]
    (index,) = directory.glob("objects/pack/*.idx")
    sound = index.read_bytes()
    for hidden, read in (
        (tip, lambda: browser.commit().id == tip),
        (tip, lambda: browser.commit("main~1").parents == []),
        (old_tree, lambda: len(list(browser.history(path="file"))) == 2),
        (blob, lambda: next(browser.tree()).size == 4),
    ):
        disks.flip_a_byte(index, sound.index(bytes.fromhex(hidden)) + 19)
        assert read()
        wait_for(lambda: disk.read(index) == sound, "the repair")
        repo.settle()


@pytest.mark.parametrize("is_partial", [False, True])
def test_commit_that_a_damaged_index_hides_is_not_left_out_of_an_answer(unscrubbed, origin, is_partial):
    cluster, work = unscrubbed, origin.work
    first = stock_commit(work, {"a": "1\n"})
    tip = stock_commit(work, {"a": "1\n2\n"})
    work.git("branch", "side", side := work.git("commit-tree", "-m", "Later", "-p", tip, "main^{tree}"))
    repo = cluster.import_from(origin, filter="blob:none") if is_partial else published(cluster, work)
    node, route = cluster.leader_of(repo), route_to(repo)
    (index,) = repo.directories()[node.name].glob("objects/pack/*.idx")
    sound = index.read_bytes()

    def refs(contains, order):
        return browse.SELECTED_REFS, browse.SelectRefsRequest(route, b"", b"", 9, contains, order, 0, False)

    reads = (
        (side, browse.COMMITS, browse.FindCommitsRequest(route, [b"side"])),
        (side, *refs(b"main", "name")),
        (side, *refs(None, "oldest")),
        (first, browse.BLAME, browse.BlameRequest(route, b"main", b"a", 1, None, 0, 9)),
    )
    for hidden, call, request in reads[:2] if is_partial else reads[2:]:
        disks.flip_a_byte(index, sound.index(bytes.fromhex(hidden)) + 19)
        assert "is checking its copy" in refusal(Direct(cluster, node).call, call, request)
        wait_for(lambda: disk.read(index) == sound, "the repair")
        repo.settle()


def test_process_that_hangs_spins_or_dies_holds_up_nothing_else(new_cluster, work):
    cluster, tree = new_cluster(1, {"browse_timeout": "2s"}), work.git("mktree")
    work.commit()
    for _ in range(12):
        tree = work.git("mktree", stdin="".join(f"040000 tree {tree}\t{n}\n" for n in range(10)))
    work.git("branch", "endless", work.git("commit-tree", "-m", "A trillion empty folders", tree))
    repo, (node,) = published(cluster, work), cluster.nodes
    browser = cluster.client.browser(repo.id)
    assert workers_of(node) == []
    wait_for(lambda: cluster.request("GET", f"{repo.route}/tree")[0] == 200, "a worker to start")
    assert refusal(next, browser.archive("endless")).startswith("413 this answer takes more than 2 s")
    (worker,) = workers_of(node)
    worker.suspend()
    with ThreadPoolExecutor(1) as threads:
        stuck = threads.submit(refusal, browser.commit)
        tip = work.commit()
        work.git("push", repo.url, "main")
        assert stuck.result().startswith("413 this answer takes more than 2 s (browse_timeout)")
    assert not worker.is_running()
    wait_for(lambda: cluster.request("GET", f"{repo.route}/tree")[0] == 200, "another worker to start")
    (worker,) = workers_of(node)
    worker.kill()
    assert (
        wait_for(lambda: cluster.request("GET", f"{repo.route}/commits/main")[1].get("id"), "a third") == tip
    )
    (worker,) = workers_of(node)
    node.kill()
    wait_for(lambda: not processes.is_alive(worker.pid), "the worker to end with its node")
