"""Things that several tests of networks do."""

from tests.harness.git import git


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
