"""One bundle, bare repository or working copy."""

import os

import pytest

from millpond.cluster.errors import Conflict, InvalidRequest, NotFound
from millpond.tools.importing.from_repository import import_local
from millpond.tools.importing.object_dirs import Broken
from tests.harness.git import Work, git, try_git
from tests.imports.sources import Bare, arrived, fingerprint, git_under_test, set_traps  # noqa: F401


@pytest.fixture
def bring(cluster):
    """The new repository, and the reasons for the refs that were left out."""

    def bring(source, **options):
        started = import_local(cluster.client, source, path := cluster.unused_path(), **options)
        cluster.client.wait_for_job(started.job)
        return arrived(cluster, path), {each.ref: each.reason for each in started.left_out}

    return bring


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_bare_repository_brings_all_refs_and_only_what_they_reach(bring, tmp_path, object_format):
    lender = Bare(tmp_path / "lender.git", object_format)
    lender.grow(3)
    source = lender.fork(tmp_path / "app.git")
    source.grow(2, "refs/heads/trunk", loose=True)
    source.git("symbolic-ref", "HEAD", "refs/heads/trunk")
    source.git("tag", "-am", "One", "v1", "main")
    for name in (b"refs/heads/caf\xe9", b"refs/merge-requests/1/head"):
        source.git("update-ref", name, "main~")
    source.git("update-ref", "refs/tags/key", source.write())
    source.git("replace", "--graft", "trunk")
    secrets = [lender.abandon(), source.abandon(loose=True)]

    repo, left_out = bring(source.path, visibility="public")

    assert (repo.refs(), left_out) == (source.refs(), {})
    assert (repo.info()["default_branch"], repo.object_format) == ("trunk", object_format)
    assert not any(map(repo.can_fetch, secrets))
    repo.fsck()


def test_refs_that_cannot_be_stored_are_reported(bring, work):
    tip = work.commit()
    (work.path / "file").write_text("changed")
    work.git("stash")
    work.git("symbolic-ref", "refs/remotes/origin/HEAD", "refs/heads/main")
    work.git("symbolic-ref", "refs/remotes/gone/HEAD", "refs/heads/gone")
    blob = work.git("rev-parse", "HEAD:file")
    for name, value in {"empty": "", "lost": "1" * 40, "blob": blob, "a\x1b[2J": tip}.items():
        (work.path / ".git/refs/heads" / name).write_text(value)
    (work.path / ".git/packed-refs").write_text(f"{tip} refs/heads/main/below\n")

    repo, left_out = bring(work.path)

    assert repo.refs() == {"refs/heads/main": tip, "refs/remotes/origin/HEAD": tip}
    expected = {
        "refs/stash": "must look like",
        "refs/remotes/gone/HEAD": "does not exist",
        "refs/heads/empty": "no object id",
        "refs/heads/lost": "is missing",
        "refs/heads/blob": "not at a blob",
        "refs/heads/a\\x1b[2J": "may not contain",
        "refs/heads/main/below": "folder of refs",
    }
    assert left_out.keys() == expected.keys()
    assert all(expected[name] in reason for name, reason in left_out.items()), left_out


def test_working_copy_is_neither_changed_nor_obeyed(bring, work, tmp_path):
    tip = work.history(2)
    (work.path / ".git/refs/heads/lost").write_text("1" * 40)
    (work.path / ".git/info").mkdir(exist_ok=True)
    (work.path / ".git/info/grafts").write_text(f"{tip}\n")
    set_traps(work.path / ".git", tmp_path / "sprung")
    before = fingerprint(work.path)

    repo, _ = bring(work.path)

    assert repo.refs() == {"refs/heads/main": tip}
    assert fingerprint(work.path) == before and not (tmp_path / "sprung").exists()


def test_linked_worktree_has_its_own_default_branch(bring, work, tmp_path):
    tip = work.commit()
    work.git("worktree", "add", "--quiet", "-b", "side", linked := tmp_path / os.fsdecode(b"linked\xff"))
    repo, _ = bring(linked)
    assert repo.refs() == {"refs/heads/main": tip, "refs/heads/side": tip}
    assert repo.info()["default_branch"] == "side"


def test_head_that_is_on_no_branch_gives_way_to_one(bring, work):
    work.commit()
    work.git("switch", "--quiet", "--create", "side")
    work.commit()
    work.git("switch", "--quiet", "--detach")
    repo, left_out = bring(work.path)
    assert (repo.info()["default_branch"], left_out) == ("side", {})
    stray = work.commit()
    repo, left_out = bring(work.path)
    assert repo.info()["default_branch"] == "main" and stray in left_out["HEAD"]
    work.git("symbolic-ref", "HEAD", "refs/heads/unborn")
    assert bring(work.path)[0].info()["default_branch"] == "main"


def test_empty_repository_keeps_its_default_branch(bring, work):
    work.git("symbolic-ref", "HEAD", "refs/heads/trunk")
    repo, _ = bring(work.path / ".git")
    assert (repo.refs(), repo.info()["default_branch"]) == ({}, "trunk")


def test_reftable_is_read_where_git_can(bring, tmp_path):
    if try_git(tmp_path, "init", "--quiet", "--ref-format=reftable", "-btrunk", "new").returncode:
        old = Bare(tmp_path / "old.git")
        (old.path / "reftable").mkdir()
        old.git("config", "extensions.refStorage", "reftable")
        with pytest.raises(Broken, match=r"git 2\.45"):
            bring(old.path)
        return
    work = Work(tmp_path / "new")
    tip = work.commit()
    work.git("worktree", "add", "--quiet", "-b", "side", tmp_path / "linked")
    for source, branch in ((work.path, "trunk"), (tmp_path / "linked", "side")):
        repo, _ = bring(source)
        assert repo.refs() == {"refs/heads/trunk": tip, "refs/heads/side": tip}
        assert repo.info()["default_branch"] == branch


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_bundle_of_either_version_is_imported(bring, tmp_path, object_format):
    source = Bare(tmp_path / "app.git", object_format)
    source.grow(2)
    source.grow(1, "refs/heads/trunk")
    source.git("symbolic-ref", "HEAD", "refs/heads/trunk")
    source.git("bundle", "create", tmp_path / "app.bundle", "--all")
    repo, _ = bring(tmp_path / "app.bundle")
    assert (repo.refs(), repo.info()["default_branch"]) == (source.refs(), "trunk")


def test_incomplete_sources_are_refused_with_the_cause(bring, cluster, tmp_path):
    source = Bare(tmp_path / "app.git")
    source.grow(3, loose=True)
    source.git("config", "uploadpack.allowFilter", "true")
    source.git("bundle", "create", tmp_path / "thin", "main~..main")
    source.git("bundle", "create", tmp_path / "filtered", "--all", "--filter=blob:none")
    source.git("bundle", "create", tmp_path / "whole", "--all")
    (tmp_path / "cut").write_bytes((tmp_path / "whole").read_bytes()[:-30])
    (tmp_path / "text").write_text("hello")
    git(tmp_path, "clone", "--quiet", "--bare", "--depth=1", source.path.as_uri(), "shallow")
    git(tmp_path, "clone", "--quiet", "--bare", "--filter=blob:none", source.path.as_uri(), "partial")
    source.fork(tmp_path / "orphan").borrow("/nowhere/objects")
    source.loose(source.git("rev-parse", "main~2")).unlink()
    causes = {
        "thin": "builds on commit",
        "filtered": "with a filter",
        "cut": "pack cannot be read",
        "text": "neither a bundle nor",
        "shallow": "--unshallow",
        "partial": "partial clone",
        "orphan": "/nowhere/objects, which does not exist",
        "app.git": "Could not read",
        ".": "not a Git repository",
    }
    for name, cause in causes.items():
        with pytest.raises(Broken, match=cause):
            bring(tmp_path / name)
    with pytest.raises(NotFound, match="does not exist"):
        bring(tmp_path / "absent")
    with pytest.raises(InvalidRequest, match="no branch 'other'"):
        bring(tmp_path / "whole", default_branch="other")
    with pytest.raises(Conflict, match="already exists"):
        import_local(cluster.client, tmp_path / "whole", cluster.create().path)


def test_bundle_of_head_and_tags_keeps_the_history_of_head(bring, work, tmp_path):
    work.commit()
    work.git("tag", "v1")
    tip = work.commit()
    work.git("bundle", "create", tmp_path / "app.bundle", "HEAD", "--tags")

    repo, left_out = bring(tmp_path / "app.bundle")

    assert (repo.refs().get("refs/heads/main"), left_out) == (tip, {})
