"""What a fixture's cluster has been through. `make_fixture` runs this among an earlier commit's modules.

The same history happens twice, so that what it leaves is both in a snapshot and in the entries after it.
"""

import os
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from importlib.util import find_spec
from pathlib import Path
from typing import get_args
from urllib.parse import quote

from millpond.cli.local.ports import Ports
from millpond.cluster.raft import journal, snapshot_file
from millpond.cluster.state import codec, entries
from tests.harness.cluster import Cluster
from tests.harness.database import DatabaseServer
from tests.harness.git import Work
from tests.harness.repo import Repo
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, raw_push
from tests.upgrade import fixture

HAS_LEVELS = hasattr(entries, "RaiseLevel")
HAS_FAMILIES = hasattr(entries, "RepackLayers")
HAS_MIRRORS = hasattr(entries, "ChangeSyncSource")
HAS_LFS = hasattr(entries, "AddLfs")
HAS_RULES = hasattr(entries, "ResealPreReceive")
HAS_TRASH = hasattr(Repo, "trash")
HAS_MERGE_REQUESTS = find_spec("millpond.node.edits.trials") is not None


def push_large(work, repo):
    """Too large to ride in an entry, and next to nothing once the fixture is compressed."""
    work.git("config", "core.compression", 0)
    tip = work.commit("large", repo.path.encode() * (140_000 // len(repo.path)) + work.commit().encode())
    work.git("push", repo.url, "HEAD:refs/heads/large")
    return tip


def live_through(cluster, owner):
    """Return the repositories that are left."""
    work = Work.init(cluster.scratch / owner)
    work.history(5, tagged=True)
    app = cluster.create(f"{owner}/app", visibility="public")
    work.git("push", "--tags", "--push-option=ci.skip", app.url, "main")
    fork, gone, parted = (app.fork(f"{owner}/{name}") for name in ("fork", "gone", "parted"))
    work.commit()
    work.git("push", app.url, "main")
    app.optimize()
    work.commit()
    work.git("push", fork.url, "main:refs/heads/größe", "main:refs/pull/1/head", ":refs/tags/v1")
    gone.delete()
    parted.leave()
    parted.join(app)
    assert raw_push(app, [(ZERO, "1" * 40, "refs/heads/broken")], b"PACK" + bytes(40))[0] != "unpack ok"
    assert raw_push(app, [("1" * 40, ZERO, "refs/tags/v2")])[1].startswith("ng ")
    app.move(*cluster.nodes[:2])

    secret = cluster.create(f"{owner}/draft")
    work.git("push", secret.url, "main", "main:refs/heads/trunk")
    push_large(work, secret)
    work.git("push", secret.url, ":refs/heads/large")
    secret.update(path=f"{owner}/Secret", default_branch="trunk")
    secret.optimize()

    modern = cluster.create(f"{owner}/sha256", object_format="sha256")
    work = Work.init(cluster.scratch / f"{owner}-sha256", "sha256")
    work.history(2, tagged=True)
    work.git("push", "--tags", modern.url, "main")
    modern.update(visibility="public")
    if "quota" in modern.info():
        modern.update(quota=10**9)
    if "read_only" in modern.info():
        modern.update(protected_refs=["main"])
        # Enough that they are bound into a volume.
        for _ in range(2):
            work.commit()
            work.git("push", "--push-option", "x" * 20_000, modern.url, "main")
        segments = next(iter(modern.directories().values())).glob
        wait_for(lambda: list(segments("objects/info/events-*")), "the events to be bound")
    return [app, fork, parted, secret, *restored_copy(cluster, fork), *imports(cluster, owner), modern]


def purge_until_erasing(repo, body):
    """The job would wait for a checkpoint, and those are held."""
    cluster = repo.cluster
    job = cluster.begin(f"{repo.route}/purge", body)
    wait_for(lambda: "each node" in cluster.job(job)["progress"]["step"], "the objects to be removed")
    cluster.client.cancel_job(job["id"])
    cluster.finish(job, "cancelled")


def family_and_purges(cluster, owner):
    """The repositories, and how many of them block each purged object."""
    work, parent = Work.init(cluster.scratch / f"{owner}-family"), cluster.create(f"{owner}/parent")
    work.history(5)
    work.git("push", parent.url, "main", "main:refs/heads/draft")
    fork = parent.fork(f"{owner}/private-fork")
    fork.optimize()
    secret = work.commit()
    work.git("push", parent.url, "main")
    holder = parent.fork(f"{owner}/holder")
    work.git("push", "--force", parent.url, "main~:main")
    body = {"objects": [secret, "1" * 40], "detach": True, "allow_unknown": True}
    purge_until_erasing(parent, body)
    cluster.client.lift_block("1" * 40)

    upstream = cluster.create(f"{owner}/pruned", visibility="public")
    work.git("push", upstream.url, "main")
    upstream.fork(f"{owner}/gone").delete()
    work.git("push", "--force", upstream.url, "main~:main")
    upstream.optimize(prune_pool=True)
    return [parent, fork, holder, upstream], {secret: 2}


def imports(cluster, owner):
    """The origin will be gone, so all that the refs reach is loaded."""
    if not cluster.origin:
        return []
    url, work = "http://me:word@origin.invalid/app/.git", cluster.origin.work
    work.history(2, tagged=True)
    partial = cluster.import_from(url, path=f"{owner}/partial", filter="blob:none", visibility="public")
    fork, whole = partial.fork(f"{owner}/partial-fork"), partial.fork(f"{owner}/hydrated")
    work.commit()
    partial.sync(url=url)
    whole.hydrate()
    partial.clone(cluster.scratch / f"{owner}-loaded")
    cluster.api("POST", f"{partial.route}/webhooks", {"url": "http://receiver.invalid/hook"})
    return [partial, fork, whole]


def mirrors_and_faults(cluster, owner):
    """The mirror's syncs are stopped, since its origin will be gone."""
    from tests.harness.faulty import add_faults

    url = "http://me:word@origin.invalid/app/.git"
    mirror = cluster.import_from(url, path=f"{owner}/mirror", accept_faults=True, sync_interval=10**7)
    mirror.sync(url=url)
    mirror.update(sync_interval=None)
    waiting = cluster.create(f"{owner}/waiting", default_branch="trunk", accept_faults=True)
    work = Work.init(cluster.scratch / f"{owner}-faults")
    add_faults(work)
    work.git("push", waiting.url, "main")
    return [mirror, waiting]


def lfs_objects(cluster, owner):
    """Return the repositories, and by id what each can read: a text, and how often the object repeats it."""
    from millpond.node.lfs.compactor import MANY_INDEXES
    from tests.harness.lfs import Lfs, oid_of, push_objects

    work, art = Work.init(cluster.scratch / f"{owner}-lfs"), cluster.create(f"{owner}/art")
    texts = {f"small {number}": 1 for number in range(MANY_INDEXES)} | {"large": 30_000}
    push_objects(art, work, {text: text.encode() * times for text, times in texts.items()})
    for secret in (b"pruned", b"purged"):
        push_objects(art, work, {"secret": secret})
        work.git("reset", "--hard", "HEAD~")
        work.git("push", "--force", art.url, "main")
        if secret == b"pruned":
            art.optimize(prune=True)
        else:
            purge_until_erasing(art, {"objects": [oid_of(secret)]})
    for block in cluster.client.list_blocks():
        if block.purged_from == art.path:
            cluster.api("DELETE", f"/blocks/{block.object}")
    Lfs(art).upload(b"never pushed")
    art.update(visibility="public", require_lfs_objects=True)
    fork = art.fork(f"{owner}/art-fork")
    push_objects(fork, work, {"merged": b"merged"})
    author = {"name": "Tess Ter", "email": "tess@example.com"}
    merge = {"branch": "main", "revision": "main", "source_repository": fork.path, "author": author}
    cluster.api("POST", f"{art.route}/merges", merge)
    assert Lfs(art).request("POST", "locks", {"path": "large"}).status == 201
    objects = texts | {"merged": 1}
    return [art, fork], {
        art.id: {"objects": objects, "locks": ["large"]},
        fork.id: {"objects": objects, "locks": []},
    }


def rules_and_keys(cluster, owner):
    """What the API says of them, by route. The check will be gone, so the repository will take no push."""
    from tests.harness.issuer import Forge
    from tests.harness.ssh import new_key, public_text

    work, repo = Work.init(cluster.scratch / f"{owner}-rules"), cluster.create(f"{owner}/ruled")
    work.commit()
    work.git("push", repo.url, "main", "main:refs/keep/1")
    push_rules = {"max_file_size": 1000, "forbidden_paths": ["*.pem"], "linear_history": ["main"]}
    repo.update(hidden_refs=["refs/keep/*"], reserved_refs=["refs/pull/*"], push_rules=push_rules)
    cluster.client.set_pre_receive(repo.id, "http://check.invalid/ask")
    token = cluster.client.create_token([f"{owner}/*"], "write", refs=["refs/heads/agent/*"])
    cluster.client.keys(token.id).add(public_text(new_key(cluster.scratch)))
    Forge().register(cluster, "write", [f"{owner}/*"])
    return {
        route: cluster.api("GET", route) for route in (repo.route, f"/tokens/{token.id}/keys", "/issuers")
    }


def merge_request(cluster, owner):
    """Each of these calls leaves its own kind of receipt in a request result."""
    work, upstream = Work.init(cluster.scratch / f"{owner}-request"), cluster.create(f"{owner}/target")
    start = work.commit("base")
    work.git("push", upstream.url, "main")
    upstream.update(visibility="public")
    fork, author = upstream.fork(f"{owner}/source"), {"name": "Tess Ter", "email": "tess@example.com"}
    work.commit("theirs")
    work.git("push", fork.url, "main")
    work.git("reset", "--hard", start)
    work.commit("ours")
    work.git("push", upstream.url, "main", "main:refs/heads/rebased")
    theirs = {"revision": "main", "source_repository": fork.path}
    into_main = {"branch": "main", "author": author}
    for route, body in (
        ("fetches", theirs | {"ref": "refs/merge-requests/1/head"}),
        ("trial-merges", theirs | into_main | {"keep_ref": "refs/merge-requests/1/merge"}),
        ("merges", theirs | into_main | {"strategy": "rebase", "branch": "rebased"}),
        ("merges", theirs | into_main | {"strategy": "squash"}),
        ("reverts", into_main | {"revision": "main"}),
        ("cherry-picks", theirs | into_main),
        ("tags", {"name": "v1", "revision": "main", "message": "One", "tagger": author}),
    ):
        cluster.api("POST", f"{upstream.route}/{route}", body)
    return [upstream, fork]


def trashed(cluster, parent):
    fork = parent.fork("late/trashed")
    refs = fork.refs()
    fork.trash()
    return [{"id": fork.id, "path": fork.path, "refs": refs}]


def start_origin(folder, ports, stack):
    """As the daemons' proxy, so that they store a name that can never be anybody's, and no port."""
    if not find_spec("millpond.node.partial"):
        return None
    from tests.harness.origin import Origin

    origin = Origin(folder, ports.claim()).start()
    stack.callback(origin.stop)
    os.environ.update(http_proxy=origin.url.removesuffix("/app/.git"), no_proxy="")
    return origin


def restored_copy(cluster, repo):
    if not find_spec("millpond.cli.backup"):
        return []
    from millpond.cli.backup.restore import restore_backup
    from millpond.cli.backup.take import take_backup

    folder, path = cluster.scratch / "backup", f"{repo.path}-restored"
    take_backup(cluster.client, folder)
    assert restore_backup(cluster.client, folder, repository=repo.path, to=path).restored == [path]
    return [Repo(cluster, cluster.api("GET", f"/repositories/{quote(path, safe='')}"))]


def logs(cluster):
    """For each member of each set, the index of its snapshot, and its entries after that."""
    for folder in cluster.directory.path.glob("node-*/sets/*/log"):
        record, index = journal.replay((folder / "journal").read_bytes()), 0
        if (folder / "snapshot").exists():
            data, size = (folder / "snapshot").read_bytes(), snapshot_file.HEADER_BYTES
            index = snapshot_file.parse(data[:size], data[size:]).index
        yield index, record.entries[max(index - record.prev_index, 0) :]


def allow_level(cluster, level):
    """It holds the set of all three nodes. The set of the first two rises at once."""
    node = cluster.nodes[-1]
    node.configure(max_format_level=level)
    node.stop()
    node.start()
    cluster.wait_until_ready()


def tell(cluster, stack):
    def hold(point):
        return stack.enter_context(cluster.failpoint(point))

    if HAS_LEVELS:
        allow_level(cluster, 1)
    repos = live_through(cluster, "early")
    has_tokens = cluster.request("GET", "/tokens")[0] == 200
    if has_tokens:
        cluster.api("POST", "/tokens", {"repositories": ["early/*"], "access": "write", "name": "ci"})
    with cluster.failpoint("move-received") as failpoint:
        move = repos[-1].begin_move(*cluster.nodes[:2])
        failpoint.wait_reached()
        wait_for(lambda: not any(later for _, later in logs(cluster)), "snapshots in the middle of a move")
        hold("checkpoint-flushed")
    cluster.finish(move)
    if HAS_LEVELS:
        # So there is a snapshot from before a set rose, one from after, and the entry in between.
        allow_level(cluster, cluster.client.get_upgrade().format_level)
        wait_for(lambda: not cluster.client.get_upgrade().waits_for, "every set to rise")
        cluster.client.finish_upgrade()
    repos += live_through(cluster, "late")
    related, blocks = family_and_purges(cluster, "late") if HAS_FAMILIES else ([], {})
    repos += related
    repos += mirrors_and_faults(cluster, "late") if HAS_MIRRORS else []
    with_lfs, lfs = lfs_objects(cluster, "late") if HAS_LFS else ([], {})
    repos += with_lfs
    repos += merge_request(cluster, "late") if HAS_MERGE_REQUESTS else []
    answers = rules_and_keys(cluster, "late") if HAS_RULES else {}
    cluster.finish(cluster.begin(f"{repos[0].route}/verify"))

    unapplied, moving = cluster.create("open/unapplied"), cluster.create("open/moving")
    work = Work(cluster.scratch / "late")
    work.git("push", moving.url, "v3^{}:refs/heads/main")
    expected = {
        "repositories": [{"settings": r.info(), "refs": r.refs()} for r in (*repos, unapplied, moving)],
        "gone": [f"{owner}/{name}" for owner in ("early", "late") for name in ("gone", "draft")],
        "blocks": blocks,
        "lfs": lfs,
        "answers": answers,
        "trash": trashed(cluster, repos[0]) if HAS_TRASH else [],
        "jobs": cluster.api("GET", "/jobs")["items"],
        "tokens": cluster.api("GET", "/tokens")["items"] if has_tokens else [],
    }
    if "read_only" in unapplied.info():
        expected["events"] = {repo.id: [each["id"] for each in repo.events()] for repo in repos}
    *_, unapplied_as, moving_as = expected["repositories"]

    hold(f"apply-{unapplied.id}")
    unapplied_as["refs"] = {"refs/heads/large": push_large(work, unapplied)}
    unapplied_as["settings"]["default_branch"] = "large"

    failpoint = hold("move-received")
    expected["open_job"] = moving.begin_move(*cluster.nodes[:2])["id"]
    moving_as["settings"]["storages"] = [node.name for node in cluster.nodes[:2]]
    moving_as["settings"].pop("storage_set", None)
    failpoint.wait_reached()

    failpoint = hold("intent-recorded")
    expected["open_intent"] = {"path": "open/intended", "visibility": "public"}
    with ThreadPoolExecutor(1) as thread:
        thread.submit(cluster.request, "POST", "/repositories", expected["open_intent"])
        failpoint.wait_reached()
        for daemon in cluster.daemons:
            daemon.kill()
    return expected


def count_entries(cluster):
    assert all(index and later for index, later in logs(cluster)), "a log lacks a snapshot or later entries"
    found = (codec.decode_entry(e.command) for _, later in logs(cluster) for e in later if e.command)
    counts = Counter(type(entry.command) for entry in found)
    return {kind.__name__: counts[kind] for kind in get_args(entries.Command)}


def main(destination):
    here = Path.cwd()
    assert Path(codec.__file__).is_relative_to(here), "this would run today's code; use make_fixture"
    with ExitStack() as stack:
        ports = stack.enter_context(closing(Ports()))
        server = DatabaseServer(here, ports)
        stack.callback(server.postgres.stop)
        server.postgres.start()
        url = stack.enter_context(server.database())
        origin = start_origin(here / "origin", ports, stack)
        # However old the fixture becomes.
        router_settings = {"trash_retention": "36500d"} if HAS_TRASH else None
        cluster = Cluster(here / "cluster", url, ports, {"checkpoint_interval": "1s"}, router_settings)
        cluster.origin = origin
        stack.callback(cluster.close)
        cluster.start(3)
        expected = tell(cluster, stack)
        print("Entries after the snapshots, over all nodes:", count_entries(cluster))
        fixture.save(cluster, expected, destination)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
