"""Whole storage trees."""

import os
import shutil

import pytest

from millpond.client.client import Client
from millpond.tools.importing.alternates import Alternates
from millpond.tools.importing.from_directory import import_tree
from millpond.tools.importing.object_dirs import Broken
from millpond.tools.importing.pack_sets import ObjectIdSet
from tests.harness.git import Work
from tests.imports.sources import (  # noqa: F401
    Bare,
    arrived,
    bytes_in,
    fingerprint,
    git_under_test,
    hashed,
    project,
    set_traps,
)


class Tree:
    def __init__(self, cluster, path):
        self.cluster, self.path, self.prefix = cluster, path, cluster.unused_path()

    def __truediv__(self, name):
        return self.path / name

    def try_run(self, client=None, **options):
        return import_tree(client or self.cluster.client, self.path, prefix=self.prefix, **options)

    def run(self, **options):
        report = self.try_run(**options)
        assert report.failed == []
        return report

    def states(self, report):
        return {each.path.removeprefix(f"{self.prefix}/"): each.state for each in report.repositories}

    def repo(self, name):
        return arrived(self.cluster, f"{self.prefix}/{name}")

    def pool(self, commits=3, **options):
        pool = Bare(hashed(self.path, 1, "@pools"))
        pool.grow(commits, **options)
        return pool


@pytest.fixture
def tree(cluster, tmp_path):
    return Tree(cluster, tmp_path / "tree")


def test_pool_with_ten_forks_arrives_whole_and_no_larger(tree, tmp_path, record_property):
    pool = tree.pool(400, size=10_000)
    pool.git("tag", "-am", "One", "v1", "main~5")
    pool.git("repack", "-adbq")
    borrowed = [pool.grow(ref="refs/dangling/x"), pool.abandon(), pool.abandon(loose=True), pool.write()]
    members = {f"user{n}/app": project(pool, tree.path, n, f"user{n}/app") for n in range(11)}
    for number, member in enumerate(members.values()):
        member.grow(10, size=5_000, loose=number % 2)
    expected = {name: member.refs() for name, member in members.items()}
    for each in (pool, members["user0/app"]):
        set_traps(each.path, tmp_path / "sprung")
    before = fingerprint(tree.path)

    assert tree.states(tree.run()) == dict.fromkeys(members, "imported")

    assert fingerprint(tree.path) == before and not (tmp_path / "sprung").exists()
    repos = {name: tree.repo(name) for name in members}
    assert {name: repo.refs() for name, repo in repos.items()} == expected
    first, other = repos["user0/app"], repos["user7/app"]
    standings = [(each["visibility"], each["role"]) for each in first.network()["items"]]
    assert standings == [("private", "read-only")] * 11
    assert all(map(other.can_fetch, borrowed))
    assert not first.can_fetch(expected["user7/app"]["refs/heads/main"])
    for repo in repos.values():
        repo.fsck()
    directories = [repo.directories() for repo in repos.values()]
    for replica in first.settle():
        storage = replica["storage"]
        pooled = tree.cluster.node(storage).data_dir / replica["pool"]["relative_path"]
        ratio = bytes_in(pooled, *(each[storage] for each in directories)) / bytes_in(tree.path)
        record_property("disk_ratio", ratio)
        assert 0.5 < ratio <= 1.2

    generations = [repo.info()["generation"] for repo in repos.values()]
    again = tree.run()
    assert (tree.states(again), again.bytes_sent) == (dict.fromkeys(members, "unchanged"), 0)
    assert [repo.info()["generation"] for repo in repos.values()] == generations


def test_publishing_a_member_exposes_nothing_else_even_after_a_catch_up(tree):
    pool = tree.pool()
    secrets = [pool.grow(ref="refs/dangling/x"), pool.abandon()]
    source, _ = (project(pool, tree.path, n, name) for n, name in enumerate(["open", "closed"]))
    secrets.append(source.abandon())
    tree.run()
    published = tree.repo("open")
    published.update(visibility="public")
    assert not any(map(published.can_fetch, secrets))

    source.git("update-ref", "refs/heads/main", pool.grow())
    source.grow()
    secrets += [pool.abandon(), source.abandon(loose=True)]
    pool.git("repack", "-adkq")

    assert tree.states(tree.run()) == {"open": "updated", "closed": "updated"}
    assert published.refs() == source.refs()
    assert not any(map(published.can_fetch, secrets))
    assert tree.repo("closed").can_fetch(secrets[3])
    published.fsck()


def test_public_import_gives_a_member_only_what_its_refs_reach(tree):
    source = project(tree.pool(), tree.path, 1, "app")
    lone = Bare(tree / "lone.git")
    secrets = []
    for each in (source, lone):
        each.grow(2)
        secrets.append(each.abandon())
        each.git("repack", "-adklq")
    tree.run(visibility="public", role="read-write")
    repo = tree.repo("app")
    assert (repo.info()["visibility"], repo.info()["network"]["role"]) == ("public", "read-write")
    assert repo.refs() == source.refs()
    assert not repo.can_fetch(secrets[0]) and not tree.repo("lone").can_fetch(secrets[1])


def test_later_run_sends_only_what_is_new_and_spares_changes_made_here(tree, tmp_path):
    pool = tree.pool(40, size=10_000)
    source = project(pool, tree.path, 1, "app")
    for branch in ("gone", "contested", "breaks"):
        source.git("branch", branch, "main")
    first = tree.run()
    repo = tree.repo("app")
    clone = repo.clone(tmp_path / "clone")
    ours = clone.commit()
    clone.git("push", "--quiet", "origin", "HEAD:contested", "HEAD:refs/heads/ours")

    source.git("update-ref", "refs/heads/main", pool.grow(2))
    pool.git("repack", "-adq")
    source.git("branch", "-D", "gone")
    source.grow(ref="refs/heads/contested")
    source.grow(ref="refs/heads/new", loose=True)
    expected = source.refs() | {"refs/heads/contested": ours, "refs/heads/ours": ours}
    (source.path / "refs/heads/breaks").write_text("")
    project(pool, tree.path, 2, "fork")
    assert tree.states(tree.run(dry_run=True)) == {"app": "updated", "fork": "imported"}
    second = tree.run()

    assert tree.states(second) == {"app": "updated", "fork": "imported"}
    assert second.bytes_sent < first.bytes_sent / 20
    assert repo.refs() == expected
    left_out = {each.ref for arrival in second.repositories for each in arrival.left_out}
    assert left_out == {"refs/heads/breaks", "refs/heads/contested"}
    assert len(repo.network()["items"]) == 2
    assert set(tree.states(tree.run()).values()) == {"unchanged"}
    repo.fsck()


def test_interrupted_run_is_finished_by_the_next(tree, cluster):
    class Interrupted(Client):
        def install_repository(self, intake, wish):
            super().install_repository(intake, wish)
            raise KeyboardInterrupt

    pool = tree.pool(10, size=10_000)
    for number in range(3):
        project(pool, tree.path, number, f"fork{number}")
    with pytest.raises(KeyboardInterrupt):
        tree.try_run(Interrupted(cluster.url, cluster.token))
    report = tree.run()
    assert sorted(tree.states(report).values()) == ["imported", "imported", "unchanged"]
    assert len(tree.repo("fork0").network()["items"]) == 3 and report.bytes_sent < 10_000


def test_forks_of_forks_keep_their_objects_from_the_upstream_after_the_tree_has_moved(tree, tmp_path):
    old = tmp_path / "old"
    upstream = Bare(old / "acme/app.git", "sha256")
    upstream.grow(2)
    fork = upstream.fork(old / "ann/app.git", absolute=True)
    forked, abandoned = fork.grow(5, size=20_000), fork.abandon(loose=True)
    second = fork.fork(old / "bob/app.git").grow()
    old.rename(tree.path)

    report = tree.run()

    acme, ann, bob = (tree.repo(f"{owner}/app") for owner in ("acme", "ann", "bob"))
    assert len(acme.network()["items"]) == 3
    assert bob.refs() == {"refs/heads/main": second} and bob.can_fetch(abandoned)
    assert not acme.can_fetch(forked) and not ann.can_fetch(second)
    assert report.bytes_sent < 150_000
    bob.fsck()


def test_repositories_that_borrow_from_each_other_become_one_network(tree):
    one = Bare(tree / "one.git")
    one.grow()
    other = one.fork(tree / "other.git")
    one.borrow("../../other.git/objects")
    one.git("update-ref", "refs/heads/main", other.grow())
    tip = one.grow(loose=True)
    tree.run()
    assert len(tree.repo("one").network()["items"]) == 2 and tree.repo("other").can_fetch(tip)


def test_lender_that_only_some_members_see_stays_out_of_the_pool(tree):
    left, right = (Bare(hashed(tree.path, number, "@pools")) for number in (1, 2))
    left.grow()
    secret = right.grow()
    left.fork(tree / "left.git")
    right.fork(tree / "right.git")
    left.fork(tree / "both.git").borrow(left.objects, right.objects)
    tree.run()
    assert len(tree.repo("both").network()["items"]) == 3
    assert tree.repo("both").can_fetch(secret) and not tree.repo("left").can_fetch(secret)


def test_fork_does_not_enter_the_pool_when_its_upstream_leaves_the_source(tree):
    pool = tree.pool()
    upstream, fork = (pool.fork(tree / f"{name}.git") for name in ("upstream", "fork"))
    grandchild = fork.fork(tree / "grandchild.git")
    tree.run()
    shutil.rmtree(upstream.path)
    grandchild.git("update-ref", "refs/heads/main", tip := fork.grow())
    assert tree.states(tree.run()) == {"fork": "updated", "grandchild": "updated"}
    assert tree.repo("grandchild").refs() == {"refs/heads/main": tip}
    assert not tree.repo("upstream").can_fetch(tip)


def test_pool_keeps_its_visibility_whatever_a_later_run_asks(tree):
    pool = tree.pool()
    source = pool.fork(tree / "app.git")
    tree.run(visibility="public")
    secret = pool.abandon()
    source.git("update-ref", "refs/heads/main", pool.grow())
    tree.run()
    assert tree.repo("app").refs() == source.refs() and not tree.repo("app").can_fetch(secret)

    tree.prefix += "-private"
    tree.run()
    pool.fork(tree / "late.git")
    tree.run(visibility="public")
    assert tree.repo("late").info()["network"] is None and not tree.repo("late").can_fetch(secret)


def test_alternates_are_read_as_git_writes_and_people_edit_them(tmp_path):
    names = ["plain", "crlf", 'tab\t"é', "deep", "app", "org/app", "moved"]
    places = {name: tmp_path / name / "objects" for name in ["me", *names]}
    for place in places.values():
        (place / "info").mkdir(parents=True)
    (places["me"] / "info/alternates").write_bytes(
        b'# comment\n\n../../plain/objects/\n%b\r\n"../../tab\\t\\"\\303\\251/objects"\n'
        % bytes(places["crlf"])
        + b"/old/moved/objects\n/old/org/app/objects"
    )
    (places["plain"] / "info/alternates").write_text("../../deep/objects\n../../me/objects\n")
    alternates = Alternates(tmp_path)
    seen = [places[name] for name in ["me", *names[:3], "moved", "deep"]]
    assert alternates.seen_from(places["me"]) == seen
    assert "could be any of" in alternates.missing_lender(places["me"])


def test_unsound_objects_that_no_ref_reaches_are_left_out(tree):
    pool = tree.pool()
    root = pool.git("rev-parse", "main^{tree}")
    unsafe = pool.write("tree", b"100644 .git\0" + bytes.fromhex(pool.write()))
    orphan = pool.write_commit(root, "1" * 40)
    unsound = [unsafe, pool.write_commit(unsafe), orphan, pool.write_commit(root, orphan)]
    sound = pool.write_commit(root)
    pool.git("pack-objects", "--quiet", "objects/pack/pack", stdin="\n".join([*unsound, sound]) + "\n")
    pool.git("prune-packed")
    unsound += [pool.write("commit", b"nonsense"), corrupt := pool.write()]
    pool.loose(corrupt).write_bytes(b"")
    source, needy = (project(pool, tree.path, n, name) for n, name in enumerate(["app", "needy"]))
    unsound.append(source.write_commit(root, orphan))
    # The pool is not closed by itself, but this member makes it so.
    straddling = pool.write_commit(root, needy.grow())
    needy.git("update-ref", "refs/heads/main", straddling)

    report = tree.run()

    repo = tree.repo("app")
    assert repo.can_fetch(sound) and not any(map(repo.can_fetch, [*unsound, straddling]))
    assert tree.repo("needy").refs() == {"refs/heads/main": straddling}
    assert "left out 7 unsound objects" in report.notes[0]
    notes = [note for each in report.repositories for note in each.notes]
    assert notes == [f"left out 1 unsound object: object {'1' * 40} is missing"]
    repo.fsck()
    assert set(tree.states(tree.run()).values()) == {"unchanged"}


def test_old_and_odd_packs_are_taken(tree):
    source = Bare(tree / "old.git")
    source.grow(3)
    source.git("-c", "pack.indexVersion=1", "repack", "-adnq")
    for path in (source.objects / "pack").iterdir():
        path.rename(path.with_name("pack-by-hand" + path.suffix))
    (source.objects / "pack/pack-by-hand.keep").touch()
    (source.objects / "pack/pack-unfinished.pack").write_bytes(b"PACK")
    tree.run()
    assert tree.repo("old").refs() == source.refs()
    tree.repo("old").fsck()


def test_broken_repositories_are_named_and_the_others_go_on(tree, cluster):
    pool = tree.pool()
    names = ["a-gap", "b-cut", "c-lost", "d-refs", "e-headless", "f-taken", os.fsdecode(b"g\xff"), "sound"]
    gap, cut, lost, refs, headless, *_ = (pool.fork(tree / f"{name}.git") for name in names)
    gap.grow(2, loose=True)
    gap.loose(missing := gap.git("rev-parse", "main~")).unlink()
    cut.grow(2)
    (pack,) = cut.objects.glob("pack/*.pack")
    pack.chmod(0o644)
    os.truncate(pack, 100)
    lost.borrow("../../gone.git/objects")
    (refs.path / "packed-refs").write_text("nonsense\n")
    (headless.path / "HEAD").unlink()
    taken = cluster.create(f"{tree.prefix}/f-taken")

    report = tree.try_run()

    causes = {
        "a-gap": f"{missing} is missing",
        "b-cut": "b-cut.git/objects/pack",
        "c-lost": "gone.git/objects, which does not exist",
        "d-refs": "line 1 of",
        "e-headless": "has no HEAD",
        "f-taken": "did not come from this source",
        "g\\udcff": "cannot be a repository's path",
    }
    assert len(report.failed) == len(causes)
    for name, cause in causes.items():
        assert cause in next(each.message for each in report.failed if f"{name}.git" in each.path)
    assert tree.states(report) == {"sound": "imported"} and taken.refs() == {}


def test_another_tree_with_the_same_names_changes_nothing(tree, tmp_path):
    tip = Bare(tree / "app.git").grow()
    tree.run()
    tree.path = tmp_path / "other"
    Bare(tree / "app.git").grow()
    assert [each.code for each in tree.try_run().failed] == ["conflict"]
    assert tree.repo("app").refs() == {"refs/heads/main": tip}


def test_dry_run_names_each_layout_and_changes_nothing(tree, cluster):
    app = project(tree.pool(), tree.path, 1, "acme/app")
    plain = [
        hashed(tree.path, 2),
        hashed(tree.path, 1, "@snippets"),
        tree / "gitea/site.git",
        tree / "gitea/site.wiki.git",
        tree / "gitolite-admin.git",
    ]
    companions = [hashed(tree.path, 1, suffix=suffix) for suffix in (".wiki", ".design")]
    leftovers = [hashed(tree.path, 3, suffix=suffix) for suffix in ("+3+deleted", "+moved+1600000000")]
    hidden = [tree / "+gitaly/tmp/new.git", tree / "@cluster/pools/aa/bb/9"]
    empty = Bare(tree / "@cluster/repositories/aa/bb/7")
    for path in [*plain, *companions, *leftovers, *hidden]:
        shutil.copytree(empty.path, path)
    empty.git("config", "gitlab.fullpath", "acme/clustered")
    Work.init(tree / "checkout")
    (tree / "link.git").symlink_to(app.path)

    report = tree.run(dry_run=True)

    named = ["acme/app", "acme/app.wiki", "acme/app.design", "acme/clustered", "checkout"]
    named += [str(path.relative_to(tree.path)).removesuffix(".git") for path in plain]
    assert tree.states(report) == dict.fromkeys(named, "imported")
    assert {tree / each.source for each in report.skipped} == {*leftovers, tree / "link.git"}
    assert list(cluster.client.list_repositories(search=f"{tree.prefix}/")) == []


def test_large_index_is_searched_in_place(tmp_path):
    source = Bare(tmp_path / "large.git")
    source.grow(2500, size=4)
    (index,) = source.objects.glob("pack/*.idx")
    listed = source.git("cat-file", "--batch-all-objects", "--batch-check=%(objectname)").encode().split()
    ids = ObjectIdSet("sha1", [index])
    assert index.stat().st_size > 256 * 1024 and all(oid in ids for oid in listed)
    assert not any(oid in ids for oid in (b"0" * 40, b"f" * 40, listed[7][::-1]))


def test_newcomer_that_differs_in_case_does_not_stop_a_catch_up(cluster, tmp_path):
    tree, prefix = tmp_path / "tree", cluster.unused_path()
    app = Bare(tree / "app.git")
    app.grow()
    import_tree(cluster.client, tree, prefix=prefix)
    Bare(tree / "App.git").grow()
    app.grow()

    report = import_tree(cluster.client, tree, prefix=prefix)

    assert len(report.failed) == 1
    assert arrived(cluster, f"{prefix}/app").refs() == app.refs()


def test_repository_inside_another_is_reported(tree):
    Work.init(tree / "site").commit()
    Work.init(tree / "site/vendor/lib").commit()
    Bare(tree / "app.git").grow(ref="refs/heads/x.git/config")
    Bare(tree / "app.git/inner.git")
    report = tree.run(dry_run=True)
    assert set(tree.states(report)) == {"site", "app"}
    assert [each.source for each in report.skipped] == ["app.git/inner.git", "site/vendor/lib"]


def test_name_that_cannot_be_a_path_comes_with_a_way_in(tree):
    Bare(tree / "my app.git")
    (failure,) = tree.try_run().failed
    assert f"millpond repo import '{tree / 'my app.git'}' NEW_PATH" in failure.message


def test_tree_that_cannot_be_read_is_refused_in_words(tree):
    tree.path.mkdir(exist_ok=True)
    tree.path /= "n" * 300
    with pytest.raises(Broken, match="too long"):
        tree.try_run()


def test_pool_that_began_empty_does_not_take_a_lender_later(tree):
    left, right = (Bare(tree / f"@pools/{name}.git") for name in ("left", "right"))
    secret, _ = left.grow(), right.grow()
    left.fork(tree / "left.git")
    right.fork(tree / "right.git")
    left.fork(tree / "both.git").borrow(left.objects, right.objects)
    tree.run()
    shutil.rmtree(tree / "both.git")
    left.abandon()
    tree.run()
    assert not tree.repo("right").can_fetch(secret)


def test_lender_made_private_here_stops_feeding_its_public_forks(tree):
    upstream = Bare(tree / "upstream.git")
    upstream.grow()
    fork = upstream.fork(tree / "fork.git")
    tree.run(visibility="public")
    tree.repo("upstream").update(visibility="private")
    secret, _ = upstream.grow(), fork.grow()
    tree.run(visibility="public")
    assert (tree.repo("upstream").refs(), tree.repo("fork").refs()) == (upstream.refs(), fork.refs())
    assert not tree.repo("fork").can_fetch(secret)


def test_growth_goes_to_no_other_pool_if_a_member_changes_networks_meanwhile(tree, cluster):
    class Overtaken(Client):
        def capture_network(self, repository):
            capture = super().capture_network(repository)
            if repo.info()["network"]["id"] != stranger.info()["network"]["id"]:
                repo.leave()
                repo.join(stranger)
            return capture

    pools = [Bare(tree / f"@pools/{name}.git") for name in ("a", "b")]
    for pool in pools:
        pool.grow()
        pool.fork(tree / pool.path.name)
    pools[0].fork(tree / "a2.git")
    tree.run()
    repo, stranger, secret = tree.repo("a"), tree.repo("b"), pools[0].abandon()
    tree.run(client=Overtaken(cluster.url, cluster.token))
    assert not stranger.can_fetch(secret)


@pytest.mark.parametrize("commits", [0, 2])
def test_another_project_in_the_same_folder_does_not_replace_the_first(tree, commits):
    source = Bare(tree / "app.git")
    source.grow(ref="refs/heads/topic")
    source.grow()
    tree.run()
    before = tree.repo("app").refs()
    source.path.rename(tree / "renamed.git")
    source = Bare(tree / "app.git")
    if commits:
        source.grow(commits)
    (failure,) = tree.try_run().failed
    assert "shares no history" in failure.message and tree.repo("app").refs() == before


def test_history_that_was_rewritten_in_part_is_followed(tree):
    source = Bare(tree / "app.git")
    source.grow(3)
    tree.run()
    source.git("update-ref", "refs/heads/main", "main~")
    source.grow()
    source.git("gc", "--quiet", "--prune=now")
    tree.run()
    assert tree.repo("app").refs() == source.refs()


def test_repository_made_read_only_here_fails_alone_and_only_if_it_would_change(tree, tmp_path):
    pool = tree.pool()
    frozen, live = (pool.fork(tree / f"{name}.git") for name in ("frozen", "live"))
    tree.run()
    repo = tree.repo("frozen")
    clone = repo.clone(tmp_path / "clone")
    clone.commit()
    clone.git("push", "--quiet")
    frozen.grow()
    tree.run()
    repo.update(read_only=True)
    before = repo.refs()

    pool.grow()
    tree.run()
    frozen.grow(ref="refs/heads/new")
    live.grow()
    (failure,) = tree.try_run().failed

    assert "--writable" in failure.message and repo.refs() == before
    assert tree.repo("live").refs() == live.refs()
