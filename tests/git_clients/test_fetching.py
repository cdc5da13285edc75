"""Clones and fetches as people make them, in both protocols."""

import pytest

from tests.harness.git import Work, git


@pytest.fixture(params=["0", "2"])
def protocol(request):
    return f"--config=protocol.version={request.param}"


@pytest.fixture
def repo(cluster, work):
    repo = cluster.create()
    work.history(12, tagged=True)
    work.git("push", "--mirror", repo.url)
    return repo


def depth(clone):
    return int(clone.git("rev-list", "--count", "HEAD"))


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_an_empty_repository_clones(cluster, tmp_path, protocol, object_format):
    repo = cluster.create(default_branch="trunk", object_format=object_format)
    clone = repo.clone(tmp_path / "copy", protocol)
    assert clone.git("for-each-ref") == ""
    # Only protocol v2 can name a branch that has no commit yet.
    assert protocol.endswith("0") or clone.git("branch", "--show-current") == "trunk"


def test_a_fetch_negotiates_past_many_local_commits(repo, work, tmp_path, protocol):
    clone = repo.clone(tmp_path / "copy", protocol)
    clone.history(300)
    commit = work.commit()
    work.git("push", repo.url, "main")
    said = clone.try_git("fetch", "--progress").stderr.decode()
    assert "Total 3 " in said
    assert clone.git("rev-parse", "origin/main") == commit


def test_a_shallow_clone_deepens_in_every_way(repo, tmp_path, protocol):
    clone = repo.clone(tmp_path / "copy", protocol, "--depth=1")
    assert (depth(clone), clone.git("tag")) == (1, "v12")
    clone.git("fetch", "--deepen=2")
    assert depth(clone) == 3
    clone.git("fetch", "--shallow-exclude=v7")
    assert depth(clone) == 5
    clone.git("fetch", "--shallow-since=1600000005")
    assert depth(clone) == 8
    clone.git("fetch", "--unshallow")
    assert depth(clone) == 12


def test_a_new_tag_comes_along_with_its_commit(repo, work, tmp_path, protocol):
    repo.clone(tmp_path / "before", protocol, "--depth=1")
    work.history(1, tagged=True)
    work.git("push", "--mirror", repo.url)
    assert repo.clone(tmp_path / "after", protocol, "--depth=1").git("tag") == "v13"


@pytest.mark.parametrize("spec", ["blob:none", "blob:limit=1", "tree:0"])
def test_a_partial_clone_loads_what_it_needs_and_can_push(repo, tmp_path, protocol, spec):
    clone = repo.clone(tmp_path / "copy", protocol, f"--filter={spec}", "--no-checkout")
    assert "?" in clone.git("rev-list", "--objects", "--missing=print", "HEAD")
    clone.git("checkout", "main")
    commit = clone.commit()
    clone.git("push", "origin", "main")
    assert repo.refs()["refs/heads/main"] == commit


def test_the_url_works_without_its_suffix_and_in_any_case(repo, work):
    url = repo.url.removesuffix(f"{repo.path}.git") + repo.path.upper()
    assert work.git("ls-remote", url) == work.git("ls-remote", ".")


def test_asking_for_an_unknown_object_is_answered_by_name(repo, tmp_path, protocol):
    empty = Work.init(tmp_path / "empty")
    done = empty.try_git("-c", protocol.removeprefix("--config="), "fetch", repo.url, "1" * 40)
    assert b"not our ref " + b"1" * 40 in done.stderr


def test_a_replace_ref_changes_nothing_that_is_served(repo, work, tmp_path):
    work.git("replace", "--graft", "HEAD")
    work.git("push", repo.url, "refs/replace/*:refs/replace/*")
    clone = repo.clone(tmp_path / "copy", "--no-tags")
    git(clone.path, "fsck")
    assert depth(clone) == 12
