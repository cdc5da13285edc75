"""Hidden and reserved refs. `tests/access/test_every_route.py` asks every route for a hidden one."""

import random

import pytest

from millpond.client import Client
from millpond.client.edit import write
from millpond.cluster.git.ref_patterns import matches
from millpond.node.git.refs import Ref, RefTable
from tests.forge.editing import commit, refusal
from tests.harness.git import git, try_git
from tests.harness.ssh import SshUser

KEPT = "refs/keep/a"


@pytest.fixture
def hiding(http):
    """It has a hidden branch, tag and other ref, at a commit that no other ref reaches."""
    work = http.work
    work.git("tag", "--annotate", "--message=On main", "secret/on-main")
    work.git("checkout", "--quiet", "-b", "secret/plan")
    http.commit = work.commit()
    work.git("push", http.url, "secret/plan", "secret/on-main", f"HEAD:{KEPT}")
    work.git("checkout", "--quiet", "main")
    http.repo.update(hidden_refs=["secret/*", "refs/keep/*"], reserved_refs=["refs/pull/*"])
    http.writer = Client(http.cluster.url, http.token)
    return http


@pytest.mark.parametrize("version", [0, 2])
def test_no_git_client_sees_them_not_even_the_admins(hiding, tmp_path, version):
    repo, admin = hiding.repo, SshUser.of(hiding.cluster, "admin")
    options = {"env": admin.env | {"GIT_CONFIG_PARAMETERS": f"'protocol.version={version}'"}}
    for number, url in enumerate((repo.url, admin.url(repo))):
        git(tmp_path, "clone", "--mirror", url, copy := tmp_path / f"copy-{number}", **options)
        assert git(copy, "for-each-ref", "--format=%(refname)") == "refs/heads/main"
        assert (
            "tag" not in git(copy, "cat-file", "--batch-all-objects", "--batch-check=%(objecttype)").split()
        )
        assert try_git(copy, "fetch", "--shallow-exclude=secret/plan", url, "main", **options).returncode
        assert (
            b"no such ref" in try_git(copy, "archive", f"--remote={admin.url(repo)}", KEPT, **options).stderr
        )
        git(copy, "push", "--mirror", url, **options)
        assert b"hidden_refs" in try_git(copy, "push", url, f"main:{KEPT}", **options).stderr
    assert len(list(hiding.cluster.client.browser(repo.id).refs())) == 4


def test_they_keep_objects_alive_and_hide_only_names(hiding):
    hiding.repo.optimize(prune=True)
    assert hiding.repo.can_fetch(hiding.commit)
    assert hiding.writer.browser(hiding.repo.id).commit(hiding.commit).id == hiding.commit


def test_a_fork_leaves_them_out(hiding):
    assert list(hiding.repo.fork().refs()) == ["refs/heads/main"]
    hiding.repo.update(visibility="private")
    assert list(hiding.repo.fork(visibility="public").refs()) == ["refs/heads/main"]


def test_only_the_admin_changes_them_and_a_refusal_does_not_tell_whether_one_exists(hiding):
    theirs, ours = (each.editor(hiding.repo.id) for each in (hiding.writer, hiding.cluster.client))
    tip, commit = hiding.work.git("rev-parse", "main"), hiding.commit
    for old in (None, commit, tip):
        there, absent = (refusal(theirs.update_refs, [(name, old, tip)]) for name in (KEPT, "refs/keep/b"))
        assert there == absent.replace("keep/b", "keep/a")
    assert "404" in refusal(theirs.merge, "main", "secret/plan", strategy="fast-forward-only")
    assert (
        "a hidden ref is in the way" in (told := hiding.refusal("refs/heads/secret")) and "plan" not in told
    )
    ours.update_refs([(KEPT, commit, tip), ("refs/pull/1/head", None, commit)])
    assert hiding.repo.refs() == {"refs/heads/main": tip, "refs/pull/1/head": commit}
    assert "403" in refusal(theirs.update_refs, [("refs/pull/1/head", commit, None)])
    assert hiding.cluster.request("PATCH", hiding.repo.route, {"default_branch": "secret/plan"})[0] == 400
    hiding.repo.update(hidden_refs=[])
    assert hiding.repo.refs()[KEPT] == tip


def test_the_default_branch_never_moves_to_one(cluster, work):
    repo = cluster.create()
    repo.update(hidden_refs=["secret/*"])
    commit(repo, None, write("a", b"a"), branch="secret/plan", new_branch=True)
    assert repo.info()["default_branch"] == "main"


def test_the_feed_skips_them_but_for_the_admin_and_webhooks(hiding, receiver):
    repo, tip = hiding.repo, hiding.work.git("rev-parse", "main")
    editor, feed = hiding.cluster.client.editor(repo.id), hiding.writer.feed(repo.id)
    hiding.cluster.client.feed(repo.id).create_webhook(receiver.url)
    names = ["refs/heads/a", "refs/keep/b", "refs/keep/c", "refs/keep/d", "refs/tags/e", "refs/keep/f"]
    editor.update_refs([(name, None, tip) for name in names])
    visible = [
        (each["id"], each["ref"])
        for each in repo.events()
        if not {"keep", "secret"} & set(each["ref"].split("/"))
    ]
    assert len(visible) == 3 and [(each.id, each.ref) for each in feed.events()] == visible
    page = feed.page(visible[1][0], limit=1)
    assert [each.id for each in page.items] == [visible[2][0]]
    assert (last := feed.page(page.cursor, wait=1)).items == [] and last.next is None
    assert [each["ref"] for each in receiver.wait_for(6)] == names


def test_a_filtered_table_agrees_with_filtering_each_ref():
    dice, table, patterns = random.Random(1), RefTable(), ("refs/keep/*", "*7")
    for _ in range(40):
        names = (
            b"refs/%b/%d" % (dice.choice([b"keep", b"heads", b"tags"]), dice.randrange(300))
            for _ in range(40)
        )
        table = table.changed(
            {name: dice.choice([None, Ref(b"%040x" % dice.getrandbits(160))]) for name in names}
        )
        wanted = {name: ref for name, ref in table.under() if not matches(patterns, name)}
        assert table.without(patterns).packed() == RefTable().changed(wanted).packed()
