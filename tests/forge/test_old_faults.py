"""Histories with accepted faults are read and edited through the API, or refused with the cause."""

import pytest

from millpond.client import edit
from tests.forge.editing import ADA, commit, editor_of, published, refusal
from tests.forge.histories import as_listed, stock, stock_tree, unpacked
from tests.forge.test_browsing_edges import browser_of
from tests.harness.faulty import entry, write
from tests.node.test_suspected_damage import ID, no_check_of


def folder(work, name, data):
    return b"40000 %b\0%b" % (name.encode(), bytes.fromhex(write(work, "tree", data)))


def branch(work, name, tree, parent=None):
    """Its commit has no author."""
    parents = f"parent {parent}\n" if parent else ""
    text = f"tree {write(work, 'tree', tree)}\n{parents}committer A <a@b> 1 +0000\n\n{name}\n"
    work.git("update-ref", f"refs/heads/{name}", oid := write(work, "commit", text))
    return oid


def faulty_trees(work):
    a, attributes = entry(work, "a"), entry(work, ".gitattributes", "* merge=union\n")
    return {
        "twice": a + entry(work, "a", "other"),
        "unsorted": entry(work, "b") + a,
        "slash": folder(work, "a/b", a),
        "null": b"160000 lib\0" + bytes(20),
        "dotgit": entry(work, ".git"),
        "dotdot": folder(
            work, "..", folder(work, "..", attributes + entry(work, f"x\nfatal: bad object {ID}"))
        ),
        "long": folder(work, "n" * 3000, entry(work, ".")),
        "mode": entry(work, "a", mode="7" * 20 + "100644"),
    }


@pytest.mark.parametrize("is_partial", [False, True])
def test_faulty_commit_is_read_as_git_reads_it(cluster, origin, is_partial):
    work, trees = origin.work, faulty_trees(origin.work)
    work.commit()
    for name, tree in trees.items():
        branch(work, name, tree)
    if is_partial:
        repo = cluster.import_from(origin, filter="blob:none", accept_faults=True)
    else:
        repo = published(cluster, work, accept_faults=True)
    browser = browser_of(repo)
    with no_check_of(repo):
        for name, path in (("twice", "a"), *((name, "") for name in trees)):
            theirs = work.try_git("archive", "--format=tar.gz", name, *filter(None, [path]))
            ours = browser.archive(name, prefix="", path=path)
            if theirs.returncode:
                assert refusal(next, ours).startswith("409 git cannot make this archive"), name
            else:
                assert unpacked(b"".join(ours)) == unpacked(theirs.stdout), name
        for name in trees:
            patch = stock(work, "diff-tree", "-p", "--root", "--no-commit-id", "--full-index", name)
            assert browser.compare(None, name).patch.encode() == patch
            assert as_listed(browser.tree(revision=name, recursive=True)) == stock_tree(
                work, "-r", "-t", name
            )
    assert browser.commit("twice").author.name == ""


def test_trees_that_git_cannot_compare_are_not_taken_for_damage(cluster, work):
    for name, old in (("file", entry(work, "d/x")), ("link", b"160000 d/x\0" + bytes.fromhex(ID))):
        branch(work, name, folder(work, "d", entry(work, "x", "new")), branch(work, name, old))
        assert b"unable to read tree" in work.try_git("diff-tree", "-r", name).stderr
    repo = published(cluster, work, accept_faults=True)
    browser = browser_of(repo)
    with no_check_of(repo):
        for name in ("file", "link"):
            for said in (
                refusal(browser.compare, None, name),
                refusal(next, browser.history(name, path="d/x")),
            ):
                assert said.startswith("409 git cannot compare"), said
    (holder,) = repo.purge(write(work, "blob", "new"), dry_run=True)["holders"]
    assert holder["refs"] == ["refs/heads/file", "refs/heads/link"]


@pytest.mark.parametrize("is_partial", [False, True])
def test_blame_in_a_faulty_tree_is_refused_with_the_cause(cluster, origin, is_partial):
    work = origin.work
    work.commit()
    branch(work, "unsorted", faulty_trees(work)["unsorted"])
    branch(
        work, "slash", folder(work, "d", entry(work, "x", "new")), branch(work, "slash", entry(work, "d/x"))
    )
    if is_partial:
        repo = cluster.import_from(origin, filter="blob:none", accept_faults=True)
    else:
        repo = published(cluster, work, accept_faults=True)
    with no_check_of(repo):
        for name, path in (("unsorted", "a"), ("slash", "d/x")):
            assert refusal(next, browser_of(repo).blame(path, name)).startswith("409 git cannot")


def test_commit_onto_a_faulty_tree_loses_no_entry(cluster, work):
    tips = {name: branch(work, name, tree) for name, tree in faulty_trees(work).items()}
    repo = published(cluster, work, accept_faults=True)
    repo.update(accept_faults=False)
    browser, change = browser_of(repo), edit.write("a/b/new", "1")

    def onto(name, *changes):
        return commit(repo, browser.commit(name).id, *changes, branch=name, allow_empty=True)

    for name, tip in tips.items():
        assert browser.commit(onto(name)).tree == work.git("rev-parse", f"{tip}^{{tree}}")
    assert refusal(onto, "twice", edit.write("z", "1")).startswith("409 the parent commit has 'a' twice")
    for name in ("slash", "null", "dotgit", "dotdot"):
        said = refusal(onto, name, change)
        assert said.startswith("400") and "accept_faults" in said, name
    for name, changes, paths in (
        ("twice", [edit.delete("a"), edit.write("z", "1")], ["z"]),
        ("unsorted", [edit.write("z", "1")], ["a", "b", "z"]),
        ("mode", [edit.write("z", "1")], ["a", "z"]),
    ):
        assert [each.path for each in browser.tree(revision=onto(name, *changes))] == paths


def test_merge_of_a_faulty_folder_is_made_or_names_the_fault(cluster, work):
    trees = faulty_trees(work)
    for name, tree in trees.items():
        base = branch(work, "base", folder(work, "d", entry(work, "gone")) + entry(work, "f"))
        branch(work, f"{name}-theirs", folder(work, "d", entry(work, "gone")) + entry(work, "g"), base)
        branch(work, name, folder(work, "d", tree), base)
    repo = published(cluster, work, accept_faults=True)
    causes = {"twice": "'a' twice", "unsorted": "is not sorted", "slash": "a slash", "null": "the null id"}

    def merge(name):
        return editor_of(repo).merge(name, f"{name}-theirs", author=ADA)

    with no_check_of(repo):
        for name in trees:
            stock_merge = work.try_git("merge-tree", "--write-tree", name, f"{name}-theirs")
            if name in causes:
                said = refusal(merge, name)
                assert said.startswith("409") and "the folder 'd'" in said and causes[name] in said
            elif stock_merge.returncode:
                assert refusal(merge, name).startswith("409 the merge has conflicts")
            else:
                assert browser_of(repo).commit(merge(name).new).tree == stock_merge.stdout.decode().strip()
