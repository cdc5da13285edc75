"""The routers find an empty database, or that of another cluster."""

import pytest

from tests.accidents.steps import (
    at,
    dump,
    empty_the_database,
    listing,
    load,
    stopped,
    wait_for_listing,
    wait_for_refusal,
)
from tests.harness.git import try_git
from tests.harness.waiting import wait_for
from tests.networks.steps import push_commit


def git_error(work, url):
    result = try_git(work.path, "ls-remote", url)
    assert result.returncode != 0
    return result.stderr.decode()


def test_nothing_passes_for_absent_until_the_catalog_is_rebuilt(new_cluster, work, terminal, tmp_path):
    cluster, backups = new_cluster(1), tmp_path / "backups"
    repo, token = cluster.create(visibility="public"), cluster.client.create_token(["*"], "read")
    commit = push_commit(repo, work)
    terminal.run("backup", backups, env=at(cluster))
    expected, taken = listing(cluster), terminal.json("backup", backups, "--list")

    with stopped(*cluster.nodes):
        with stopped(cluster.router):
            empty_the_database(cluster)
        assert "start the nodes" in terminal.try_run("backup", backups, "--keep", 1, env=at(cluster)).stderr
        assert "503" in git_error(work, repo.url)
    wait_for(cluster.client.needs_recovery, "the router to notice")

    assert "recover-catalog" in terminal.try_run("backup", backups, "--keep", 1, env=at(cluster)).stderr
    assert terminal.json("backup", backups, "--list") == taken
    for url in (repo.url, repo.anonymous_url, repo.url.replace(cluster.token, token.token)):
        assert "503" in (error := git_error(work, url)) and "recover-catalog" in error
    for route in (repo.route, "/repositories"):
        wait_for_refusal(cluster, "recover-catalog", "GET", route)
    assert cluster.client.status().state == "unavailable"

    terminal.run("recover-catalog", env=at(cluster))
    assert listing(cluster) == expected
    assert repo.refs() == {"refs/heads/main": commit}
    assert cluster.request("GET", repo.route, token=token.token)[0] == 401
    assert cluster.client.create_token(["*"], "read").id > token.id
    terminal.run("backup", backups, env=at(cluster))


def test_a_wrong_database_harms_nothing_and_the_right_one_is_taken_back(new_cluster, work, database_url):
    cluster = new_cluster(1)
    repo = cluster.create()
    expected = listing(cluster)
    with stopped(cluster.router):
        cluster.router.configure(database_url=database_url)
    wait_for_refusal(cluster, "correct `database_url`")
    with stopped(cluster.router):
        cluster.router.configure(database_url=cluster.database_url)
    wait_for_listing(cluster, expected)
    push_commit(repo, work)
    assert cluster.sql("SELECT went_back_at FROM catalog_state")[0][0] is None


@pytest.mark.parametrize("sections", [(), ("pre-data",), ("pre-data", "data")], ids=len)
def test_a_running_router_leaves_a_half_restored_database_alone(new_cluster, work, sections):
    cluster = new_cluster(1)
    repo, token = cluster.create(), cluster.client.create_token(["*"], "write")
    expected = listing(cluster)
    scripts = {each: dump(cluster, "--section", each) for each in ("pre-data", "data", "post-data")}
    empty_the_database(cluster)
    for section in sections:
        load(cluster, scripts.pop(section))

    wait_for_refusal(cluster, "being restored")
    assert cluster.request("GET", "/repositories", token=token.token)[0] == 503
    assert cluster.request("GET", "/repositories/no%2Fsuch")[0] == 503
    assert not cluster.client.is_ready()

    for script in scripts.values():
        load(cluster, script)
    wait_for_listing(cluster, expected, token=token.token)
    push_commit(repo, work)
