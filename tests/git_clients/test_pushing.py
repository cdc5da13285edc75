"""Pushes as people make them, with stock git."""

import os
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.git import Work, parse_refs
from tests.harness.waiting import wait_for


@pytest.fixture
def repo(cluster, work):
    repo = cluster.create()
    work.history(3)
    work.git("push", repo.url, "main")
    return repo


def headers_sent(work, *args):
    """Run git, and return the header lines of all its requests."""
    done = work.try_git(*args, env={"GIT_TRACE_CURL": "1", "GIT_TRACE_CURL_NO_DATA": "1"})
    trace = done.stderr.decode(errors="replace")
    assert done.returncode == 0, trace
    return re.findall(r"=> Send header: (.+)", trace)


def assert_same_as(work, repo, tmp_path):
    """Return the headers that the clone sent."""
    mirror = Work(tmp_path / "mirror")
    headers = headers_sent(work, "clone", "--quiet", "--mirror", repo.url, mirror.path)
    mirror.git("fsck", "--no-dangling")
    assert mirror.git("show-ref", "--dereference") == work.git("show-ref", "--dereference")
    repo.fsck()
    return headers


def refusal(work, *args):
    done = work.try_git("push", *args)
    assert done.returncode != 0
    return done.stderr.decode(errors="replace")


@pytest.mark.smoke
@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_branches_and_tags_of_every_kind_come_back(cluster, tmp_path, object_format):
    repo, work = cluster.create(object_format=object_format), Work.init(tmp_path / "w", object_format)
    work.history(3, tagged=True)
    work.git("tag", "light")
    work.git("tag", "--message=of a tag", "nested", "v1")
    work.git("tag", "--message=of a tree", "tree", "HEAD^{tree}")
    work.git("tag", "blob", "HEAD:notes/1.txt")
    work.git("notes", "add", "--message=noted")
    work.git("push", "--mirror", repo.url)
    assert_same_as(work, repo, tmp_path)
    for protocol in "02":
        listing = work.git("-c", f"protocol.version={protocol}", "ls-remote", "--symref", repo.url)
        assert listing == work.git("ls-remote", "--symref", ".")


def test_thousands_of_refs_travel_as_a_staged_file_and_a_gzipped_request(cluster, work, tmp_path):
    repo = cluster.create()
    work.history(2500, tagged=True)
    with ThreadPoolExecutor(1) as thread, cluster.failpoint("push-planned") as planned:
        push = thread.submit(work.git, "push", "--mirror", repo.url)
        planned.wait_reached(120)
        # The pack is staged by now, so only the list of refs can come to this failpoint.
        with cluster.failpoint("staged") as staged:
            planned.open()
            wait_for(lambda: staged.reached() or push.done(), "the refs to be staged")
            assert staged.reached()
    push.result()
    # Git compresses no push, but it does a fetch that wants this many objects.
    assert "Content-Encoding: gzip" in assert_same_as(work, repo, tmp_path)


def test_a_push_larger_than_gits_buffer_is_chunked(repo, work, tmp_path):
    work.commit(data=os.urandom(5 << 20))
    assert "Transfer-Encoding: chunked" in headers_sent(work, "push", repo.url, "main")
    assert_same_as(work, repo, tmp_path)


def test_a_thin_pack_is_completed(repo, work, tmp_path):
    text = os.urandom(50_000).hex()
    work.commit(data=text)
    work.git("push", repo.url, "main")
    work.commit(data=text + "and a little more")
    said = work.try_git("push", "--thin", "--progress", repo.url, "main").stderr.decode()
    assert "Total 3 (delta 1)" in said
    assert_same_as(work, repo, tmp_path)


def test_creating_rewinding_and_deleting_need_no_objects(repo, work):
    work.git("push", repo.url, "main:refs/heads/topic", "main:refs/heads/other")
    work.git("push", "--delete", repo.url, "topic")
    work.git("push", "--force", repo.url, "main~2:main")
    assert repo.refs() == {
        "refs/heads/main": work.git("rev-parse", "main~2"),
        "refs/heads/other": work.git("rev-parse", "main"),
    }
    repo.fsck()


def test_each_push_raises_the_generation_by_one(repo, work):
    before = repo.info()["generation"]
    work.git("push", "--push-option=ci.skip", repo.url, "main:refs/heads/a", "main:refs/heads/b")
    assert repo.info()["generation"] == before + 1


def test_a_refused_ref_does_not_hold_back_the_others(repo, work):
    said = refusal(work, repo.url, "main:refs/heads/main/x", "main:refs/heads/fine")
    assert "'refs/heads/main' exists" in said
    assert set(repo.refs()) == {"refs/heads/main", "refs/heads/fine"}


def test_an_atomic_push_is_all_or_nothing(repo, work):
    before, commit = repo.info()["generation"], work.commit()
    said = refusal(work, "--atomic", repo.url, "main:refs/heads/main/x", "main:refs/heads/fine")
    assert "another ref of this atomic push was refused" in said
    assert repo.info()["generation"] == before
    assert not repo.can_fetch(commit)


def test_a_branch_can_turn_into_a_folder_and_back_in_one_push(repo, work):
    work.git("push", repo.url, "main:refs/heads/a")
    work.git("push", "--atomic", repo.url, "main:refs/heads/a/b", ":refs/heads/a")
    repo.fsck()
    work.git("push", "--atomic", repo.url, "main:refs/heads/a", ":refs/heads/a/b")
    assert set(repo.refs()) == {"refs/heads/main", "refs/heads/a"}
    repo.fsck()


def test_the_default_branch_cannot_be_deleted(repo, work):
    assert "the default branch cannot be deleted" in refusal(work, repo.url, ":main")


def test_ref_names_are_bytes(repo, work, tmp_path):
    for name in ("naïve/分支".encode(), b"latin-\xe9", b"Main", b"-x/$(y);'z'", b"n" * 250):
        work.git("update-ref", b"refs/heads/" + name, "HEAD")
    work.git("push", "--mirror", repo.url)
    assert_same_as(work, repo, tmp_path)


@pytest.mark.parametrize(
    ("branches", "expected"),
    [(["zeta", "alpha"], "zeta"), (["dev", "master"], "master"), (["a", "main"], "main")],
)
def test_head_follows_the_first_push_on_every_replica(cluster, work, tmp_path, branches, expected):
    repo = cluster.create()
    work.commit()
    work.git("push", repo.url, *(f"main:refs/heads/{name}" for name in branches))
    work.git("push", repo.url, "main:refs/heads/main")
    assert repo.info()["default_branch"] == expected
    assert repo.clone(tmp_path / "copy").git("branch", "--show-current") == expected
    for directory in repo.directories().values():
        assert (directory / "HEAD").read_text() == f"ref: refs/heads/{expected}\n"


def test_the_default_branch_can_be_set_only_to_a_branch_that_exists(cluster, repo, work):
    status, answer = cluster.request("PATCH", repo.route, {"default_branch": "next"})
    assert (status, "no branch 'next'" in answer["error"]["message"]) == (400, True)
    work.git("push", repo.url, "main:refs/heads/next")
    assert repo.update(default_branch="next")["default_branch"] == "next"
    assert "ref: refs/heads/next\tHEAD" in work.git("ls-remote", "--symref", repo.url)


def test_a_shallow_clone_can_push_onto_its_own_history(repo, tmp_path):
    shallow = repo.clone(tmp_path / "shallow", "--depth=1")
    commit = shallow.commit()
    shallow.git("push", "origin", "main")
    assert repo.refs() == {"refs/heads/main": commit}
    repo.fsck()


def test_a_shallow_clone_cannot_push_half_a_history(cluster, repo, tmp_path):
    shallow, empty = repo.clone(tmp_path / "shallow", "--depth=1"), cluster.create()
    assert "git fetch --unshallow" in refusal(shallow, empty.url, "main")
    assert empty.refs() == {}


def test_the_wrong_object_format_is_refused(cluster, work):
    work.commit()
    assert "hash algorithm" in refusal(work, cluster.create(object_format="sha256").url, "main")


def write_object(work, kind, data):
    return work.git("hash-object", "-w", "--literally", "-t", kind, "--stdin", stdin=data)


def test_harmless_faults_of_old_histories_are_accepted(repo, work):
    subtree = bytes.fromhex(work.git("rev-parse", "HEAD^{tree}"))
    tree = write_object(work, "tree", b"040000 padded\0" + subtree)
    who = "A <a@example.com> 1 +99999"
    commit = write_object(
        work, "commit", f"tree {tree}\nauthor {who}\nauthor {who}\ncommitter B<b> 1 +0000\n\nx\n"
    )
    work.git("push", repo.url, f"{commit}:refs/heads/old")
    assert repo.refs()["refs/heads/old"] == commit
    repo.fsck()


@pytest.mark.parametrize(
    ("name", "content", "fault"),
    [
        (".git", "x", "hasDotgit"),
        (".gitmodules", '[submodule "../x"]\n\tpath = x\n\turl = ./x\n', "gitmodulesName"),
    ],
)
def test_objects_that_could_harm_a_client_are_refused(repo, work, name, content, fault):
    blob = bytes.fromhex(write_object(work, "blob", content))
    commit = work.git(
        "commit-tree", "-m", "x", write_object(work, "tree", f"100644 {name}\0".encode() + blob)
    )
    assert fault in refusal(work, repo.url, f"{commit}:refs/heads/bad")
    assert not repo.can_fetch(commit)


def test_one_of_many_racing_pushes_to_a_branch_wins(repo, work):
    tips = [work.git("commit-tree", "-p", "HEAD", "-m", n, "HEAD^{tree}") for n in range(8)]
    with ThreadPoolExecutor(len(tips)) as threads:
        pushes = list(threads.map(lambda tip: work.try_git("push", repo.url, f"{tip}:main"), tips))
    assert [tip for tip, push in zip(tips, pushes, strict=True) if push.returncode == 0] == [
        repo.refs()["refs/heads/main"]
    ]


def test_racing_pushes_to_different_branches_all_win(repo, work):
    tips = {
        f"refs/heads/b{n}": work.git("commit-tree", "-p", "HEAD", "-m", n, "HEAD^{tree}") for n in range(12)
    }
    with ThreadPoolExecutor(len(tips)) as threads:
        list(threads.map(lambda name: work.git("push", repo.url, f"{tips[name]}:{name}"), tips))
    assert repo.refs() == tips | parse_refs(work.git("show-ref"))
    repo.fsck()
