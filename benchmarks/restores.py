"""A restore of many small repositories, against the last release's command and daemons."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from benchmarks import clusters
from benchmarks.table import heading, mark_target, row, seconds, timed
from millpond.client.edit import person, write
from tests.upgrade.release import LAST_RELEASE, Release

PARTS = ("restores",)
REPOSITORIES = int(os.environ.get("MILLPOND_BENCH_REPOSITORIES", "1000"))


def run(folder):
    """The last release takes the backup, and each release restores it into an empty cluster of its own."""
    release, backup = Release(LAST_RELEASE, folder / "last-release"), folder / "small-repositories"
    with clusters.running(folder / "restores-source", release=release) as (cluster, _):
        with ThreadPoolExecutor(8) as pool:
            expected = dict(pool.map(lambda number: _create(cluster.client, number), range(REPOSITORIES)))
        _command(cluster, release, "backup", backup)

    times = []
    for name, each in (("old", release), ("new", None)):
        with clusters.running(folder / f"restores-{name}", release=each) as (cluster, _):
            os.sync()
            times.append(timed(_command, cluster, each, "restore", backup))
            assert {path: _head(cluster.client, path) for path in expected} == expected

    heading("restore", LAST_RELEASE[:7], "now", "result", "target")
    ratio = times[0] / times[1]
    work = f"{REPOSITORIES:,} small repositories"
    row(work, *map(seconds, times), f"{ratio:.1f} times as fast", mark_target("≥ 3", ratio >= 3))


def _create(client, number):
    path = f"small/repo-{number}"
    client.create_repository(path)
    files = [write(f"src/file-{each}.txt", os.urandom(500).hex().encode()) for each in range(5)]
    author = person("Tess", "tess@example.com")
    client.editor(path).commit("main", files, parent=None, new_branch=True, message="Begin", author=author)
    return path, _head(client, path)


def _head(client, path):
    return client.browser(path).commit("main").id


def _command(cluster, release, *words):
    environment = os.environ | {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}
    subprocess.run(
        [sys.executable, "-P", "-m", "millpond.cli", *words],
        env=release.environment(environment) if release else environment,
        stdout=subprocess.DEVNULL,
        check=True,
    )
