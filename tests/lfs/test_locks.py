"""LFS locks."""

from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest

from tests.harness.lfs import Lfs


def owner(repo, name):
    body = {"name": name, "repositories": [repo.path], "access": "write"}
    return Lfs(repo, repo.cluster.api("POST", "/tokens", body)["token"])


def paths(locks):
    return [each["path"] for each in locks]


def test_of_those_who_lock_a_path_at_once_only_one_gets_it(cluster):
    repo = cluster.create()
    owners = [owner(repo, f"owner {number}") for number in range(8)]

    with ThreadPoolExecutor(8) as threads:
        answers = list(threads.map(lambda each: each.request("POST", "locks", {"path": "a.bin"}), owners))

    assert sorted(each.status for each in answers) == [201] + [409] * 7
    assert len({each.json["lock"]["id"] for each in answers}) == 1


def test_locks_are_listed_in_pages_and_by_owner(cluster):
    repo = cluster.create()
    one, other = owner(repo, "one"), owner(repo, "other")
    assert one.request("GET", "locks").json == {"locks": []}
    assert one.request("POST", "locks/verify", {}).json == {"ours": [], "theirs": []}
    names = ["<b>&", "a b/é", "z'\n"]
    locks = [
        each.request("POST", "locks", {"path": name}).json["lock"]
        for each, name in zip([one, other, one], names, strict=True)
    ]

    first = one.request("GET", "locks?limit=2&refspec=refs/heads/main").json
    rest = one.request("GET", f"locks?limit=2&cursor={quote(first['next_cursor'])}").json
    assert (first["locks"], rest) == (locks[:2], {"locks": locks[2:]})
    assert one.request("GET", f"locks?path={quote(names[1])}").json["locks"] == [locks[1]]
    assert one.request("GET", f"locks?id={locks[2]['id']}").json["locks"] == [locks[2]]
    verified = one.request("POST", "locks/verify", {"ref": {"name": "refs/heads/main"}}).json
    assert (paths(verified["ours"]), paths(verified["theirs"])) == (names[::2], [names[1]])
    assert Lfs(repo.fork()).request("GET", "locks").json == {"locks": []}


def test_another_owners_lock_takes_force(cluster):
    repo = cluster.create()
    lock = owner(repo, "one").request("POST", "locks", {"path": "a"}).json["lock"]
    other, route = owner(repo, "other"), f"locks/{lock['id']}/unlock"

    assert other.request("POST", route, {}).status == 403
    assert other.request("POST", route, {"force": True}).json == {"lock": lock}
    assert other.request("POST", route, {"force": True}).status == 404
    repo.fsck()


@pytest.mark.parametrize("path", ["", "/a", "a/../b", "a\0", "a" * 5000, 7, None])
def test_a_path_that_no_file_can_have_is_refused(cluster, path):
    assert Lfs(cluster.create()).request("POST", "locks", {"path": path}).status == 422
