"""Past a limit, the refusal is quick, names the limit and changes nothing."""

import os
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from random import Random

import pytest

from millpond.node.git.quarantine import BadPack
from millpond.node.writes.pack_limits import ObjectSizes
from tests.harness.git import Work
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, Direct, begin_push, pack_of, push_body, raw_push

MIB = 1 << 20
LIMITS = {
    "max_push_size": "4MiB",
    "max_object_size": "2MiB",
    "max_refs_per_push": 20,
    "max_fetch_request_size": "1KiB",
    "max_json_size": "2KiB",
    "max_path_length": 30,
}


@pytest.fixture(scope="module")
def strict(running_cluster):
    with running_cluster(1, router_settings=LIMITS) as cluster:
        yield cluster


def refusal(work, repo, *refspecs):
    before, pushed = repo.refs(), work.try_git("push", repo.url, *refspecs)
    assert pushed.returncode != 0
    assert repo.refs() == before
    return pushed.stderr.decode()


def test_a_pack_that_is_too_large(strict, work):
    for number in range(8):
        work.commit(f"file-{number}", os.urandom(MIB))
    assert "larger than the limit of 4 MiB (max_push_size)" in refusal(work, strict.create(), "main")


def test_the_refusal_does_not_wait_for_the_rest_of_the_pack(strict, work):
    commit = work.commit(data=os.urandom(MIB))
    with closing(begin_push(strict.create(), 1 << 40)) as connection:
        connection.send(push_body([(ZERO, commit, "refs/heads/main")], pack_of(work, commit)))
        assert b"max_push_size" in connection.getresponse().read()


def test_an_object_that_is_too_large_however_well_it_compresses(strict, work):
    repo = strict.create()
    work.commit(data=bytes(2 * MIB))
    work.git("push", repo.url, "main")
    work.commit("other", b"1" * 3 * MIB)
    assert "an object of 3 MiB, and max_object_size is 2 MiB" in refusal(work, repo, "main")


def test_a_small_delta_that_unfolds_into_too_large_an_object(strict, work):
    repo, base = strict.create(), os.urandom(3 * MIB // 2)
    work.commit(data=base)
    work.git("push", repo.url, "main")
    commit = work.commit(data=base + base[:MIB])
    pack = work.try_git("pack-objects", "--stdout", "--revs", "--thin", stdin="HEAD\n^HEAD~\n").stdout
    assert len(pack) < 2000
    assert "max_object_size" in raw_push(repo, [(ZERO, commit, "refs/heads/new")], pack)[0]


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
@pytest.mark.parametrize("deltas", ["--delta-base-offset", "--no-delta-base-offset"])
def test_the_largest_object_is_found_wherever_the_pack_is_cut(tmp_path, object_format, deltas):
    work, random = Work.init(tmp_path, object_format), Random(1)
    text = random.randbytes(20_000) + bytes(600_000)
    work.commit("empty", b"")
    for number in range(4):
        work.commit(f"file-{number}", text + b"x" * number)
    pack = work.try_git("pack-objects", "--stdout", "--revs", deltas, stdin="HEAD\n").stdout
    last = zlib.compress(b"")
    # One more entry, which only a reader that has kept its place through all the others can see.
    count = (int.from_bytes(pack[8:12]) + 1).to_bytes(4)
    pack = pack[:8] + count + pack[12 : -20 if object_format == "sha1" else -32] + b"\xb0\x80\x80\x04" + last
    for most in (1, 7, 5000, len(pack)):
        sizes, at = ObjectSizes(len(text) + 3, object_format), 0
        with pytest.raises(BadPack, match="an object of 1 MiB"):
            while at < len(pack):
                sizes.feed(pack[at : (at := at + random.randint(1, most))])


def test_too_many_refs(strict, work):
    repo = strict.create()
    work.history(21, tagged=True)
    assert "at most 20 refs (max_refs_per_push)" in refusal(work, repo, "--tags")
    work.git("push", repo.url, *(f"v{number}" for number in range(1, 21)))
    fetched = Work.init(work.path / "other").try_git("fetch", repo.url, "refs/tags/*:refs/tags/*")
    assert b"larger than the limit of 1 KiB (max_fetch_request_size)" in fetched.stderr


def test_the_limits_of_the_admin_api(strict):
    assert (
        "max_json_size"
        in strict.request("POST", "/repositories", {"path": "x" * 3000})[1]["error"]["message"]
    )
    repo = strict.create("x" * 30)
    for method, route in [("POST", "/repositories"), ("POST", f"{repo.route}/forks"), ("PATCH", repo.route)]:
        _, answer = strict.request(method, route, {"path": "y" * 31})
        assert "the limit is 30 (max_path_length)" in answer["error"]["message"]


def test_a_quota_stops_new_objects_but_not_the_way_back_under_it(cluster, work):
    repo, small = cluster.create(), work.commit(data=os.urandom(100_000))
    assert repo.update(quota=MIB)["quota"] == repo.update(default_branch="main")["quota"] == MIB
    work.commit(data=os.urandom(800_000))
    work.git("push", repo.url, "main")
    work.commit(data=os.urandom(300_000))
    assert f"{repo.path} past its quota of 1 MiB" in refusal(work, repo, "main")
    repo.update(quota=1)
    work.git("push", "--force", repo.url, f"{small}:main")
    assert repo.update(quota=None)["quota"] is None
    work.git("push", repo.url, "main")


def test_feeding_a_pool_does_not_lift_the_quota(cluster, work):
    repo = cluster.create(visibility="public")
    repo.update(quota=MIB)
    work.commit(data=os.urandom(800_000))
    work.git("push", repo.url, "main")
    repo.fork()
    work.commit(data=os.urandom(300_000))
    assert "quota" in refusal(work, repo, "main")


def test_pushes_that_each_fit_the_quota_cannot_pass_it_together(cluster, tmp_path):
    repo, works = cluster.create(), [Work.init(tmp_path / name) for name in "ab"]
    repo.update(quota=MIB)
    nodes = [Direct(cluster, node) for node in cluster.nodes]
    with ThreadPoolExecutor(2) as threads, cluster.failpoint("push-checked"):
        pushes = []
        for work in works:
            work.commit(data=os.urandom(700_000))
            pushes.append(threads.submit(work.try_git, "push", repo.url, f"main:{work.path.name}"))
        wait_for(lambda: any(node.status().load.pushes == 2 for node in nodes), "both pushes")
    assert sorted(b"past its quota" in push.result().stderr for push in pushes) == [False, True]
    assert len(repo.refs()) == 1
