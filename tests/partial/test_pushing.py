"""What a push to a partial repository may refer to."""

import hashlib
import zlib
from concurrent.futures import ThreadPoolExecutor

from tests.harness.wire import ZERO, pack_of, raw_push
from tests.partial.steps import blob, commit_entry, non_promisor, stored, unchecked_out, write_blob

UNKNOWN = "1" * 40


def push_objects(repo, clone, tip, *objects, name="refs/heads/new"):
    return raw_push(repo, [(ZERO, tip, name)], pack_of(clone, tip, *objects, objects=True))


def test_a_push_on_top_of_promised_blobs_needs_no_origin(partial, origin, tmp_path):
    repo = partial()
    clone = unchecked_out(repo, tmp_path / "clone")
    own = write_blob(clone, "mine")
    first, tree = commit_entry(clone, "c", own)
    with origin.down():
        clone.git("push", "origin", "main")
        # Not in the parent's tree, so only the list of promises can vouch for it.
        second = commit_entry(clone, "revived", blob(origin.work, "a", "HEAD~"))
        assert push_objects(repo, clone, *second) == ["unpack ok", "ok refs/heads/new"]
    assert origin.requests == []
    assert non_promisor(repo) == {own, first, tree, *second}
    repo.fsck()
    repo.clone(tmp_path / "all").git("fsck", "--full")


def test_what_is_neither_present_nor_promised_is_refused(partial, origin, tmp_path):
    repo = partial()
    clone, before = unchecked_out(repo, tmp_path / "clone"), stored(repo)
    origin.work.commit("later")
    base = clone.git("rev-parse", "HEAD")
    for oid, mode in [
        (UNKNOWN, "100644"),
        (UNKNOWN, "040000"),
        (blob(origin.work, "later"), "100644"),
        (blob(origin.work, "a", "HEAD~2"), "040000"),
    ]:
        clone.git("update-ref", "HEAD", base)
        report = push_objects(repo, clone, *commit_entry(clone, "c", oid, mode))
        assert oid in report[0] and report[1].startswith("ng "), report

    clone.git("update-ref", "HEAD", base)
    commit_entry(clone, "c", write_blob(clone, "one"))
    own = write_blob(clone, "two")
    assert "neither in it" in push_objects(repo, clone, *commit_entry(clone, "c", own), own)[0]
    assert raw_push(repo, [(ZERO, UNKNOWN, "refs/tags/gone")], pack_of(clone, objects=True))[1].startswith(
        "ng "
    )
    assert stored(repo) == before and origin.requests == []


def test_an_unsafe_tree_is_refused_here_too(partial, tmp_path):
    repo = partial()
    clone = unchecked_out(repo, tmp_path / "clone")
    own = write_blob(clone, "text")
    assert "hasDotgit" in push_objects(repo, clone, *commit_entry(clone, ".git", own), own)[0]


def test_a_ref_to_a_promised_blob_has_it_loaded(partial, origin, tmp_path):
    repo = partial()
    clone, (one, other) = (
        unchecked_out(repo, tmp_path / "clone"),
        (blob(origin.work, n) for n in ("a", "deep/b")),
    )
    assert (
        raw_push(repo, [(ZERO, one, "refs/tags/plain")], pack_of(clone, objects=True))[1]
        == "ok refs/tags/plain"
    )
    origin.work.git("tag", "-a", "-m", "Of a blob", "noted", other)
    tag = origin.work.git("rev-parse", "noted")
    assert push_objects(repo, origin.work, tag, name="refs/tags/noted")[1] == "ok refs/tags/noted"
    assert origin.pack_requests == [[one], [other]]
    repo.fsck()


def test_a_thin_pack_has_its_promised_base_loaded(partial, origin):
    origin.work.commit("base", "0123456789")
    repo, base = partial(), blob(origin.work, "base")
    delta = bytes([10, 11, 0x90, 10, 1]) + b"!"
    pack = b"PACK\0\0\0\2\0\0\0\1" + bytes([0x70 | len(delta)]) + bytes.fromhex(base) + zlib.compress(delta)
    result = write_blob(origin.work, "0123456789!")
    report = raw_push(repo, [(ZERO, result, "refs/tags/thin")], pack + hashlib.sha1(pack).digest())
    assert report == ["unpack ok", "ok refs/tags/thin"] and origin.pack_requests == [[base]]


def test_stock_git_sends_no_thin_pack(partial, origin):
    origin.work.commit("long", "".join(f"line {n}\n" for n in range(500)))
    repo = partial()
    origin.work.commit("long", "".join(f"line {n}\n" for n in range(501)))
    origin.work.git("push", repo.url, "main")
    assert origin.requests == []


def test_a_push_is_checked_again_after_a_prune(partial, cluster, tmp_path):
    repo = partial()
    clone = unchecked_out(repo, tmp_path / "clone")
    base, own = clone.git("rev-parse", "HEAD"), write_blob(clone, "soon gone")
    commit_entry(clone, "c", own)
    clone.git("push", "origin", "HEAD:refs/heads/gone")
    clone.git("push", "origin", ":gone")
    clone.git("update-ref", "HEAD", base)
    with ThreadPoolExecutor(1) as thread, cluster.failpoint("push-checked") as failpoint:
        push = thread.submit(push_objects, repo, clone, *commit_entry(clone, "d", own))
        failpoint.wait_reached()
        assert "prune" in repo.optimize(prune=True)
    assert own in push.result()[0]
    repo.fsck()
