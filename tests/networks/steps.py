"""Things that several tests of networks do."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from millpond.cluster.errors import MillpondError
from tests.harness.git import git
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, pack_of, raw_push


def push_commit(repo, work, name="file"):
    commit = work.commit(name)
    work.git("push", repo.url, "main")
    return commit


def force_push_away_a_secret(repo, work):
    secret = push_commit(repo, work, "secret")
    work.git("reset", "--hard", "HEAD~1")
    work.git("push", "--force", repo.url, "main")
    assert repo.can_fetch(secret)
    return secret


def own_objects(repo):
    """How many objects the member's own packs hold, which must be the same on every replica."""
    (count,) = {
        git(path, "count-objects", "-v").split("in-pack: ")[1].split()[0]
        for path in repo.directories().values()
    }
    return int(count)


def files(directory, suffix):
    return list((directory / "objects/pack").glob(f"*.{suffix}"))


def revive(repo, work, secret):
    """Push a child of an unreachable commit, without sending that commit again."""
    child = work.git("commit-tree", "-p", secret, "-m", "child", f"{secret}^{{tree}}")
    return raw_push(repo, [(ZERO, child, "refs/heads/revived")], pack_of(work, child, objects=True))


def crash_at(cluster, point, action):
    def attempt():
        with suppress(MillpondError):
            action()

    with ThreadPoolExecutor(1) as thread, cluster.failpoint(point) as failpoint:
        call = thread.submit(attempt)
        name = failpoint.wait_reached()
        victim = cluster.router if name == "router" else cluster.node(name)
        victim.kill()
    call.result()
    victim.start()
    cluster.wait_until_ready()
    wait_for(lambda: not cluster.sql("SELECT FROM intents"), "the intent to be finished")


@contextmanager
def held_at(cluster, point, action):
    """Run the block while the action waits at a failpoint. The future has its result afterwards."""
    with ThreadPoolExecutor(1) as thread, cluster.failpoint(point) as failpoint:
        future = thread.submit(action)
        wait_for(lambda: failpoint.reached() or future.done(), f"a daemon to reach {point}")
        assert failpoint.reached(), future.result()
        yield future
