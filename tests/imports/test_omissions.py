"""What a source has and an import does not bring is reported by name."""

import hashlib
import shutil
from contextlib import closing

import pytest

from millpond.tools.importing import Broken, import_local, import_tree
from tests.harness.git import Work, git, try_git
from tests.harness.terminal import Terminal
from tests.imports.sources import Bare, arrived, fingerprint, git_under_test, set_traps  # noqa: F401


@pytest.fixture
def work(tmp_path):
    return Work.init(tmp_path / "tree/app")


@pytest.fixture
def findings(cluster):
    """The refs that an import leaves out, and its notes."""

    def findings(source):
        started = import_local(cluster.client, source, cluster.unused_path())
        cluster.client.wait_for_job(started.job)
        return {each.ref: each.reason for each in started.left_out}, started.notes

    return findings


@pytest.fixture
def notes(cluster, tmp_path):
    """The notes on the only repository in the tree, from a dry run that must change nothing there."""

    def notes():
        before = fingerprint(tmp_path)
        report = import_tree(cluster.client, tmp_path / "tree", prefix=cluster.unused_path(), dry_run=True)
        assert report.failed == [] and fingerprint(tmp_path) == before
        (repository,) = report.repositories
        return repository.notes

    return notes


def write(path, text="#!/bin/sh\n"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def lfs_object(text):
    """Its id and its pointer."""
    oid = hashlib.sha256(text.encode()).hexdigest()
    return oid, f"version https://git-lfs.github.com/spec/v1\noid sha256:{oid}\nsize {len(text)}\n"


def test_clean_clone_gets_no_report(findings, work, tmp_path):
    work.commit()
    (work.path / "link").symlink_to("file")
    work.git("add", "link")
    work.commit(".gitignore", "*.o\n")
    git(tmp_path, "clone", "--quiet", work.path, "first")
    clone = Work(shutil.copytree(tmp_path / "first", tmp_path / "copied", symlinks=True))
    clone.git("worktree", "add", "--quiet", "--detach", tmp_path / "linked", "HEAD~")
    write(clone.path / "built.o")
    write(clone.path / ".git/hooks/update.sample")
    git(tmp_path, "clone", "--quiet", "--no-checkout", work.path, "empty")
    git(tmp_path, "clone", "--quiet", "--bare", work.path, "bare/.git")
    work.git("bundle", "create", tmp_path / "bundle", "--all")

    for source in ("copied", "empty", "bare", "bundle"):
        assert findings(tmp_path / source) == ({}, [])


@pytest.mark.parametrize("ref_format", ["files", "reftable"])
def test_commits_that_no_imported_ref_reaches_are_each_named_once(findings, tmp_path, ref_format):
    options = [] if ref_format == "files" else ["--ref-format=reftable"]
    if try_git(tmp_path, "init", "--quiet", "-bmain", *options, "app").returncode:
        pytest.skip("this git has no reftable")
    work, linked = Work(tmp_path / "app"), Work(tmp_path / "linked")
    first = work.commit()
    work.commit()
    undone = work.commit()
    work.git("reset", "--quiet", "--hard", first)
    for text in ("one", "two"):
        write(work.path / "file", text)
        work.git("stash")
    fetched = work.git("commit-tree", "-m", "Fetched", "HEAD^{tree}")
    write(work.path / ".git/FETCH_HEAD", f"{fetched}\t\tbranch 'x' of elsewhere\n")
    work.git("worktree", "add", "--quiet", "--detach", linked.path)
    there = linked.commit()
    linked.git("update-ref", "refs/bisect/bad", first)
    work.git("switch", "--quiet", "--detach")
    here = work.commit()

    left_out, (stashes, reflogs, fetch_head) = findings(work.path)

    assert left_out.keys() == {
        "HEAD",
        "refs/stash",
        "worktrees/linked/HEAD",
        "worktrees/linked/refs/bisect/bad",
    }
    assert here in left_out["HEAD"] and there in left_out["worktrees/linked/HEAD"]
    for name in ("stash@{0}", "stash@{1}"):
        assert f"{name} at {work.git('rev-parse', name)}" in stashes
    assert f"2 commits that only reflogs reach, ending at {undone};" in reflogs
    assert f"only FETCH_HEAD reaches, ending at {fetched};" in fetch_head
    left_out, from_linked = findings(linked.path)
    assert left_out.keys() == {"HEAD", "refs/stash", "main-worktree/HEAD"}
    assert here in left_out["main-worktree/HEAD"] and from_linked == [stashes, reflogs, fetch_head]


def test_bundle_reports_its_heads_its_stash_and_what_grafts_added(findings, work, tmp_path):
    root = work.commit()
    write(work.path / "file")
    work.git("stash")
    work.git("worktree", "add", "--quiet", "--detach", tmp_path / "linked")
    there = Work(tmp_path / "linked").commit()
    work.git("switch", "--quiet", "--detach")
    here = work.commit()
    older = work.git("commit-tree", "-m", "Older", "HEAD^{tree}")
    write(work.path / ".git/info/grafts", f"{root} {older}\n")
    work.git("bundle", "create", tmp_path / "bundle", "--all")

    left_out, (stash, grafted) = findings(tmp_path / "bundle")

    assert here in left_out["HEAD"] and there in left_out["worktrees/linked/HEAD"]
    assert work.git("rev-parse", "stash") in stash and older in grafted and "graft" in grafted


def test_grafts_are_reported_and_the_advice_keeps_them(cluster, notes, work, tmp_path):
    root, middle, tip = work.commit(), work.commit(), work.commit()
    older = work.git("commit-tree", "-m", "Older", "HEAD^{tree}")
    lines = ["# comment", f"{middle.upper()} {older}\r", middle, f"{tip} {middle}", "1" * 40, "nonsense"]
    write(work.path / ".git/info/grafts", "\n".join(lines))
    shown = work.git("rev-list", "main")

    (note,) = notes()

    assert f"info/grafts: at {middle} it adds the parent {older} and cuts off the parent {root}." in note
    assert "1 commit that it adds" in note and "git replace --convert-graft-file" in note
    write(work.path / ".git/info/grafts", f"{middle} {older}\n")
    work.git("replace", "--convert-graft-file")
    started = import_local(cluster.client, work.path, path := cluster.unused_path())
    cluster.client.wait_for_job(started.job)
    git(tmp_path, "clone", "--quiet", "--mirror", arrived(cluster, path).url, "mirror")
    assert (git(tmp_path / "mirror", "rev-list", "main"), started.notes) == (shown, [])


def test_history_that_was_pruned_behind_a_graft_is_refused_with_that_cause(cluster, findings, tmp_path):
    source = Bare(tmp_path / "tree/app.git")
    gone, tip = source.grow(loose=True), source.grow(loose=True)
    write(source.path / "info/grafts", f"{tip}\n")
    source.git("prune")
    cause = f"info/grafts hides that it lacks {gone}, a parent of {tip}"

    with pytest.raises(Broken, match=cause):
        findings(source.path)
    (failure,) = import_tree(cluster.client, tmp_path / "tree", prefix=cluster.unused_path()).failed
    assert cause in failure.message
    (planned,) = import_tree(cluster.client, tmp_path / "tree", prefix="absent", dry_run=True).repositories
    assert cause in planned.notes[0]


def test_lfs_objects_that_are_missing_or_that_stay_behind_are_reported(
    cluster, findings, notes, work, tmp_path
):
    (old, pointer), (stored, _) = lfs_object("old"), lfs_object("stored")
    work.commit("video", pointer)
    work.commit("video", "no longer a pointer")
    work.git("bundle", "create", tmp_path / "bundle", "--all")
    for source in (work.path, tmp_path / "bundle"):
        assert f"1 Git LFS object of 3 bytes is missing at the source ({old})" in findings(source)[1][0]

    write(work.path / ".git/lfs/objects" / stored[:2] / stored[2:4] / stored, "stored")
    unnamed, missing = notes()
    assert f"lfs/objects that no imported pointer names: {stored}" in unnamed and old in missing

    storages = [tmp_path / "lfs", tmp_path / "tree/data/lfs"]
    for storage in storages:
        write(storage / old[:2] / old[2:4] / old[4:], "old")
    report = import_tree(cluster.client, tmp_path / "tree", prefix=cluster.unused_path(), dry_run=True)
    advice = [f"left out 1 Git LFS object in {each}; to use them, pass --lfs-dir {each}" for each in storages]
    assert report.notes == advice
    report = import_tree(
        cluster.client, tmp_path / "tree", prefix="absent", lfs_dir=storages[0], dry_run=True
    )
    assert (report.notes, report.repositories[0].notes) == (advice[1:], [unnamed])


def test_hooks_and_settings_are_named_except_those_that_came_with_the_server(notes, tmp_path):
    source = Bare(tmp_path / "tree/app.git")
    source.grow()
    for name in ("hooks/pre-receive", "hooks/pre-receive.d/gitea"):
        write(source.path / name, "#!/bin/sh\n# AUTO GENERATED BY GITEA, DO NOT MODIFY\n")
    write(source.path / "hooks/proc-receive.d/gitea", "")
    write(source.path / "description", "Unnamed repository; edit this\n")
    assert notes() == []

    named = [
        "hooks/update",
        "hooks/pre-receive.d/lint",
        "custom_hooks/update.d/size",
        "../../shared/post-receive",
    ]
    for name in [*named, "hooks/a\x1b[2J"]:
        write(source.path / name)
    source.git("config", "core.hooksPath", "../../shared")
    source.git("config", "hook.scan.command", "scan --secret")
    source.git("config", "transfer.hideRefs", "refs/private")
    write(source.path / "description", "The shop\n")

    hooks, settings = notes()
    assert all(name in hooks for name in [*named, "core.hooksPath", "hook.scan.command", "hooks/a\\x1b[2J"])
    assert "gitea" not in hooks and "--secret" not in hooks
    assert "transfer.hiderefs, description; no ref is hidden here" in settings


def test_annexed_files_are_reported(notes, tmp_path):
    source = Bare(tmp_path / "tree/app.git")
    source.grow()
    write(source.path / "annex/objects/aa/key")
    (note,) = notes()
    assert "git-annex" in note


def test_submodules_are_named_and_not_obeyed(notes, work, tmp_path):
    library = Work.init(tmp_path / "library")
    library.commit()
    work.git("-c", "protocol.file.allow=always", "submodule", "--quiet", "add", library.path, "vendor/lib")
    Work.init(work.path / "embedded").commit()
    work.git("add", "embedded")
    work.commit()
    Work.init(work.path / "untracked").commit()
    for git_dir in (".git/modules/vendor/lib", "embedded/.git", "untracked/.git"):
        set_traps(work.path / git_dir, tmp_path / "sprung")

    absorbed, embedded, uncommitted = notes()

    assert ": modules/vendor/lib;" in absorbed and ": embedded;" in embedded
    assert uncommitted.endswith(": untracked/")


@pytest.mark.parametrize("index", ["plain", "split", "sparse"])
def test_uncommitted_work_is_named_as_git_status_names_it(notes, work, tmp_path, index):
    work.commit("far/away")
    work.commit(".gitattributes", "* filter=trap\n")
    work.commit()
    work.git("worktree", "add", "--quiet", "-b", "side", tmp_path / "linked")
    if index == "split":
        work.git("update-index", "--split-index")
    if index == "sparse":
        work.git("sparse-checkout", "set", "--cone", "--sparse-index", "near")
    for name in ("file", "staged", "new\x1b[2J", "ignored", "../../linked/file"):
        write(work.path / name)
    write(work.path / ".git/info/exclude", "ignored\n")
    work.git("add", "staged")
    assert len(work.git("status", "--porcelain").splitlines()) == 3
    work.git("config", "filter.trap.clean", f"touch {tmp_path / 'sprung'}")
    set_traps(work.path / ".git", tmp_path / "sprung")

    _hooks, _settings, main, linked = notes()

    assert main == f"left out uncommitted work at 3 paths in {work.path}: file, staged, new\\x1b[2J"
    assert linked == f"left out uncommitted work at 1 path in {tmp_path / 'linked'}: file"


def test_damage_beside_the_history_is_reported_and_does_not_stop_the_import(findings, work):
    work.commit()
    write(work.path / ".git/index", "nonsense")
    write(work.path / ".git/logs/HEAD", f"nonsense\n{'1' * 40} {'2' * 40} gone\n")
    (work.path / ".git/worktrees/hollow").mkdir(parents=True)
    left_out, (note,) = findings(work.path)
    assert left_out == {"worktrees/hollow/HEAD": "it is broken: it holds no object id"}
    assert note.startswith("could not look for uncommitted work: ")


def test_tree_reports_its_bundles_and_a_pool_without_members(cluster, tmp_path):
    used, unused = (Bare(tmp_path / f"tree/@pools/{name}.git") for name in ("used", "unused"))
    used.grow(), unused.grow()
    used.fork(tmp_path / "tree/app.git").git("bundle", "create", tmp_path / "tree/old.bundle", "--all")
    report = import_tree(cluster.client, tmp_path / "tree", prefix=cluster.unused_path(), dry_run=True)
    assert {each.source for each in report.skipped} == {"old.bundle", "@pools/unused.git"}


def test_commands_print_the_notes_in_every_run(cluster, work, tmp_path):
    work.commit()
    write(work.path / ".git/hooks/update")
    note, tree = "left out its hooks, as Millpond runs none: hooks/update", ["import", tmp_path / "tree"]
    prefix = cluster.unused_path()
    with closing(Terminal(tmp_path / "home")) as admin:
        admin.env |= {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}
        assert admin.json("repo", "import", work.path, cluster.unused_path())["result"]["notes"] == [note]
        assert note in admin.try_run("repo", "import", work.path, cluster.unused_path()).stderr
        assert note in admin.try_run(*tree, "--prefix", prefix).stderr
        (again,) = admin.json(*tree, "--prefix", prefix)["repositories"]
    assert (again["state"], again["notes"]) == ("unchanged", [note])
