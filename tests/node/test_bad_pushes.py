"""A bad push gets a clear answer, changes nothing and leaves nothing behind."""

import glob
import hashlib
import os
import zlib

import pytest

from tests.harness import disks
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, begin_push, pack_of, push_body, raw_push


@pytest.fixture
def repo(cluster, work):
    def state():
        # Path.glob fails when a checkpoint removes a folder under it.
        kept = {n.name: set(glob.glob("sets/*/files/*/*", root_dir=n.data_dir)) for n in cluster.nodes}  # noqa: PTH207
        return repo.refs(), repo.settle(), kept

    repo = cluster.create()
    work.commit()
    work.git("push", repo.url, "main")
    repo.settle()
    refs, replicas, kept = state()
    yield repo
    disks.wait_until_nothing_is_in_transit(cluster)
    refs_after, replicas_after, kept_after = state()
    assert (refs_after, replicas_after) == (refs, replicas)
    assert all(kept_after[name] <= kept[name] for name in kept)


def create(oid, name="refs/heads/new"):
    return [(ZERO, oid, name)]


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda pack: pack[: len(pack) // 2], "the pack is cut off"),
        (lambda pack: pack[:-1], "the pack is cut off"),
        (lambda pack: b"", "the pack is cut off"),
        (lambda pack: pack[:40] + bytes([pack[40] ^ 1]) + pack[41:], "the pack is corrupt"),
        (lambda pack: pack[:-1] + bytes([pack[-1] ^ 1]), "the pack is corrupt"),
        (lambda pack: b"JUNK" + pack[4:], "the pack is corrupt"),
    ],
)
def test_a_damaged_pack(repo, work, damage, reason):
    commit = work.commit(data=os.urandom(300_000))
    unpack, line = raw_push(repo, create(commit), damage(pack_of(work, commit)))
    assert unpack.startswith(f"unpack {reason}")
    assert line == "ng refs/heads/new the pack was refused"


@pytest.mark.parametrize("left_out", ["HEAD^{tree}", "HEAD:file", "HEAD~1"])
def test_a_pack_that_lacks_an_object(repo, work, left_out):
    work.commit("other")
    commit = work.commit()
    objects = work.git("rev-list", "--objects", "--no-object-names", "HEAD").split()
    missing = work.git("rev-parse", left_out)
    unpack, _ = raw_push(repo, create(commit), pack_of(work, *set(objects) - {missing}, objects=True))
    assert "needs an object" in unpack
    assert missing in unpack


def test_a_tip_that_was_not_sent(repo, work):
    commit = work.commit()
    assert raw_push(repo, create(commit), pack_of(work)) == [
        "unpack ok",
        f"ng refs/heads/new object {commit} is neither in the push nor in the repository",
    ]


def test_a_branch_that_is_not_a_commit(repo, work):
    _, line = raw_push(repo, create(work.git("rev-parse", "HEAD^{tree}")), pack_of(work))
    assert line == "ng refs/heads/new a branch must point at a commit, not at a tree"


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("HEAD", "must look like refs/"),
        ("refs/new", "must look like refs/"),
        ("refs/heads/../../config", "may not contain"),
        ("refs/heads/a.lock", "may not end with '.lock'"),
        ("refs/heads/a/", "may not end with '/'"),
        ("refs/heads/a\x1bb", r"may not contain '\x1b'"),
        ("refs/heads/" + "n" * 251, "at most 250 bytes"),
        ("refs/heads" + "/n" * 1100, "at most 2048 bytes"),
    ],
)
def test_a_bad_ref_name(repo, work, name, reason):
    _, line = raw_push(repo, create(work.git("rev-parse", "HEAD"), name), pack_of(work))
    assert line.startswith(f"ng {name} ")
    assert reason in line


def test_a_stale_old_value_with_a_pack_that_was_already_sent_to_the_followers(repo, work):
    current, commit = work.git("rev-parse", "HEAD"), work.commit(data=os.urandom(1 << 20))
    _, line = raw_push(repo, [("1" * 40, commit, "refs/heads/main")], pack_of(work, commit))
    assert line == f"ng refs/heads/main the ref is now at {current[:12]}; fetch first"


def test_ids_of_the_wrong_length(repo, work):
    unpack, _ = raw_push(repo, [("0" * 64, "1" * 64, "refs/heads/new")], pack_of(work))
    assert "uses sha1 object ids" in unpack


@pytest.mark.parametrize("body", [b"zzzz", b"0010not commands", b"00ffshort"])
def test_a_body_that_is_not_a_push(repo, body):
    connection = begin_push(repo, len(body))
    connection.send(body)
    assert connection.getresponse().status == 400
    connection.close()


def test_a_connection_that_drops_half_way(cluster, repo, work):
    commit = work.commit(data=os.urandom(4 << 20))
    body = push_body(create(commit), pack_of(work, commit))
    connection = begin_push(repo, len(body))
    connection.send(body[: 3 << 20])
    wait_for(lambda: any(map(disks.files_in_transit, cluster.nodes)), "the pack to begin arriving")
    connection.close()


def test_a_connection_that_drops_while_its_many_refs_are_queued(cluster, repo, work):
    commit = work.git("rev-parse", "HEAD")
    body = push_body([(ZERO, commit, f"refs/tags/{n}") for n in range(5000)], pack_of(work))
    with cluster.failpoint("push-planned") as failpoint:
        connection = begin_push(repo, len(body))
        connection.send(body)
        leader = cluster.node(failpoint.wait_reached())
        earlier = len(leader.log_text())
        connection.close()
        wait_for(lambda: "push given up" in leader.log_text()[earlier:], "the node to notice")
    # It goes through the same queue, so it ends after the one that was given up.
    raw_push(repo, create("1" * 40), pack_of(work))


@pytest.mark.parametrize("padding", range(7, 13))
def test_an_object_whose_size_is_padded_is_taken_only_if_git_can_read_it_back(cluster, padding):
    repo, oid = cluster.create(), hashlib.sha1(b"blob 1\0x").hexdigest()
    pack = b"PACK\0\0\0\2\0\0\0\1\xb1" + b"\x80" * (padding - 1) + b"\0" + zlib.compress(b"x")
    unpack, _ = raw_push(repo, create(oid, "refs/tags/blob"), pack + hashlib.sha1(pack).digest())
    assert unpack == (
        "unpack ok" if padding <= 8 else "unpack the pack is corrupt (an object's size is too long)"
    )
    repo.fsck()
