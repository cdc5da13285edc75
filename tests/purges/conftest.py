import os
from dataclasses import dataclass

import pytest


@dataclass
class Secret:
    commit: str
    blob: str
    data: bytes

    @property
    def sample(self):
        """Bytes that a pack has unchanged, since it cannot compress them."""
        return self.data[100:164]


@pytest.fixture
def plant(work):
    """Commit random bytes on top of the work's branch. A small push rides in the journal."""
    work.history(5, tagged=True)

    def plant(size=2000):
        data = os.urandom(size)
        commit = work.commit("config/secret", data)
        return Secret(commit, work.git("rev-parse", "HEAD:config/secret"), data)

    return plant


@pytest.fixture
def leaked(plant, work):
    """`leaked(cluster, **fields)` gives a repository, its fork, and a secret that both have dropped."""

    def leak(cluster, size=2000, **fields):
        repo, secret = cluster.create(**fields), plant(size)
        work.git("push", "--tags", repo.url, "main")
        fork = repo.fork()
        work.git("reset", "--hard", "HEAD~")
        for each in (repo, fork):
            work.git("push", "--force", each.url, "main")
        return repo, fork, secret

    return leak
