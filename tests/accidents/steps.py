"""What an operator does to a database or a data directory, and what the tests then look at."""

import shutil
import subprocess
from contextlib import contextmanager
from urllib.parse import urlsplit

from millpond.cli.local.postgres import installations
from tests.harness.database import sql
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct


def _postgres(program, *args, script=None):
    path = installations()[max(installations())] / program
    return subprocess.run([path, *args], input=script, stdout=subprocess.PIPE, check=True).stdout


def dump(cluster, *options):
    return _postgres("pg_dump", "--dbname", cluster.database_url, *options)


def load(cluster, script):
    _postgres("psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", "--dbname", cluster.database_url, script=script)


def empty_the_database(cluster):
    url = urlsplit(cluster.database_url)
    server, name = url._replace(path="/postgres").geturl(), url.path[1:]
    sql(server, f"DROP DATABASE {name} WITH (FORCE)")
    sql(server, f"CREATE DATABASE {name}")


def restore(cluster, script):
    empty_the_database(cluster)
    load(cluster, script)


def start(*daemons):
    for daemon in daemons:
        daemon.start(wait=False)
    for daemon in daemons:
        daemon.wait_until_up()


def snapshot(node):
    """Of a node that is not running, or paused. Return a function that puts it back."""
    copy = node.data_dir.with_suffix(".snapshot")
    subprocess.run(["cp", "-a", node.data_dir, copy], check=True)

    def put_back():
        shutil.rmtree(node.data_dir)
        copy.rename(node.data_dir)

    return put_back


def wait_for_level(repo):
    """Only then does its set keep the history by which a member finds that it has diverged."""
    statuses = (Direct(repo.cluster, node).status for node in repo.nodes())
    for status in statuses:
        wait_for(lambda s=status: s().sets[0].level == s().format_level, "the set's format level to rise")


@contextmanager
def stopped(*daemons):
    for daemon in daemons:
        daemon.kill()
    yield
    start(*daemons)


def unmount(node):
    """Return a function that brings the data directory back."""
    disk = node.data_dir.rename(node.data_dir.with_suffix(".disk"))

    def mount():
        shutil.rmtree(node.data_dir)
        disk.rename(node.data_dir)

    return mount


def listing(cluster, **options):
    """Every repository by its path, or None while the router refuses to say."""
    status, answer = cluster.request("GET", "/repositories?limit=1000", **options)
    assert status in (200, 503), answer
    return {each["path"]: each for each in answer["items"]} if status == 200 else None


def wait_for_listing(cluster, expected, **options):
    try:
        wait_for(lambda: listing(cluster, **options) == expected, "the catalog to be up to date")
    except AssertionError:
        assert cluster.request("GET", "/repositories", **options)[1].get("error") is None
        assert (found := listing(cluster, **options)) == expected, f"{found} is not {expected}"
        raise


def wait_for_refusal(cluster, words, method="POST", route="/repositories", body=None):
    """Until a call gets a 503 that has these words. It may get no other status meanwhile."""

    def is_refused():
        status, answer = cluster.request(method, route, body or {"path": "too/early"})
        assert status == 503, answer
        return words in answer["error"]["message"]

    wait_for(is_refused, f"a refusal that says {words!r}")


def at(cluster):
    return {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}
