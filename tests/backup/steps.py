"""What the backup tests do again and again."""

import os
from urllib.parse import quote

from tests.harness.repo import Repo


def at(cluster):
    """The environment in which a command finds this cluster."""
    return {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}


def found(cluster, path):
    return Repo(cluster, cluster.api("GET", f"/repositories/{quote(path, safe='')}"))


def push(work, repo, size=100, branch="main"):
    commit = work.commit(data=os.urandom(size))
    work.git("push", "--force", repo.url, f"HEAD:refs/heads/{branch}")
    return commit


def portrait(repo):
    """All that a restore should keep."""
    info = repo.info()
    settings = {name: info[name] for name in ("visibility", "default_branch", "object_format", "quota")}
    return settings | {"role": info["network"] and info["network"]["role"], "refs": repo.refs()}


def stored(folder):
    """Largest first."""
    return sorted((folder / "files").glob("*/*"), key=lambda path: -path.stat().st_size)


def flip_a_byte(path):
    with path.open("r+b") as stream:
        stream.seek(path.stat().st_size // 2)
        byte = stream.read(1)[0]
        stream.seek(-1, os.SEEK_CUR)
        stream.write(bytes([byte ^ 1]))
