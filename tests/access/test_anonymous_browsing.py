"""With `anonymous_browsing`, the contents of public repositories need no token, and all else still does."""

import re
from urllib.request import urlopen

import pytest

from millpond import Client
from tests.forge.editing import published, refusal

BROWSING = {
    *("list_refs", "list_commits", "get_commit", "list_tree", "read_file", "compare", "download_archive"),
    *("read_commits", "read_files", "get_tag", "get_signature", "blame", "search", "search_paths"),
}


@pytest.fixture(scope="module")
def open_cluster(running_cluster):
    with running_cluster(nodes=1, router_settings={"anonymous_browsing": True}) as cluster:
        yield cluster


def operations_of(cluster):
    paths = cluster.api("GET", "/openapi.json", token=None)["paths"]
    return [
        (method.upper(), path.removeprefix("/api/v1"), operation)
        for path, methods in paths.items()
        for method, operation in methods.items()
    ]


def let_in(cluster, repo):
    def is_let_in(method, path):
        target = re.sub(r"\{\w+\}", "1", path.replace("{repo}", str(repo.id)))
        return cluster.request(method, target, token=None)[0] != 401

    found = {each["operationId"] for method, path, each in operations_of(cluster) if is_let_in(method, path)}
    return found - {"get_openapi"}


def test_it_is_off_by_default(cluster):
    assert let_in(cluster, cluster.create(visibility="public")) == set()


def test_only_the_reads_of_a_public_repository_are_open(open_cluster):
    cluster = open_cluster
    assert let_in(cluster, cluster.create(visibility="public")) == BROWSING
    assert let_in(cluster, cluster.create()) == set()
    assert {
        each["operationId"] for *_, each in operations_of(cluster) if {} in each.get("security", [])
    } == BROWSING


def test_a_stranger_sees_what_a_clone_would_and_only_while_it_is_public(open_cluster, work):
    cluster, tip = open_cluster, work.commit()
    work.git("branch", "secret")
    repo = published(cluster, work, visibility="public")
    repo.update(hidden_refs=["secret"])
    fork, stranger = repo.fork(visibility="private"), Client(cluster.url, None)
    browser = stranger.browser(repo.path)
    assert [ref.name for ref in browser.refs()] == ["refs/heads/main"]
    assert next(browser.blame("file")).commit == browser.commits(["main"])[0].id == tip
    # As a proxy that decodes %2F sends it.
    with urlopen(f"{cluster.url}/api/v1/repositories/{repo.path}/raw?path=file") as response:
        assert response.read() == (work.path / "file").read_bytes()
    assert refusal(browser.compare, "main", "main", head_repository=fork.path).startswith("404")
    assert refusal(Client(cluster.url, "mp_" + "0" * 48).browser(repo.path).commit).startswith("401")

    repo.update(visibility="private")

    said = refusal(next, browser.blame("file"))
    assert said.startswith("401") and said == refusal(stranger.browser("no/such").commit)


def test_the_command_browses_with_no_token(open_cluster, terminal, work):
    repo = open_cluster.create(visibility="public")
    work.commit("a.txt", "Hello\n")
    work.git("push", repo.url, "main")
    terminal.env["MILLPOND_URL"] = open_cluster.url
    assert terminal.run("browse", "blame", repo.path, "a.txt").endswith(") Hello\n")
    terminal.refusal("browse", "refs", open_cluster.create().path, code=3)
