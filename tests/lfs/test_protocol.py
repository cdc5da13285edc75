"""The LFS protocol by hand: what each request gets, and who may make it."""

import os
import socket
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest

from tests.harness import disks
from tests.harness.lfs import MEDIA_TYPE, Lfs, copies_on_disk, oid_of
from tests.harness.waiting import wait_for

SMALL, LARGE = 1000, 3 * 2**20
sizes = pytest.mark.parametrize("size", [SMALL, LARGE])


def token_for(repo, access):
    body = {"name": access, "repositories": [repo.path], "access": access}
    return repo.cluster.api("POST", "/tokens", body)["token"]


def put(lfs, data, body):
    return lfs.request("PUT", f"objects/{oid_of(data)}/{len(data)}", body)


@pytest.mark.parametrize("size", [0, SMALL, 96 * 1024, 96 * 1024 + 1, LARGE])
def test_an_object_is_uploaded_once_and_comes_back_whole(cluster, size):
    lfs, data = Lfs(cluster.create()), os.urandom(size)
    asked = {"oid": oid_of(data), "size": size}
    assert not lfs.can_read(data)
    assert lfs.request("POST", "verify", asked).status == 404

    assert (lfs.upload(data), lfs.upload(data)) == ([data], [])

    assert lfs.can_read(data)
    assert lfs.request("POST", "verify", asked).status == 200
    assert lfs.request("POST", "verify", asked | {"size": size + 1}).status == 422
    assert lfs.request("HEAD", f"objects/{oid_of(data)}").headers["Content-Length"] == str(size)
    assert put(lfs, data, data).status == 200
    assert (lfs.repo.info()["lfs_objects"], lfs.repo.info()["lfs_size"]) == (1, size)


@sizes
def test_a_download_resumes_with_a_range(cluster, size):
    lfs, data = Lfs(cluster.create()), os.urandom(size)
    lfs.upload(data)

    def get(header):
        answer = lfs.request("GET", f"objects/{oid_of(data)}", headers={"Range": header})
        return answer.status, answer.headers["Content-Range"], answer.body

    assert get(f"bytes=7-{size - 1}") == (206, f"bytes 7-{size - 1}/{size}", data[7:])
    assert get("bytes=10-19") == (206, f"bytes 10-19/{size}", data[10:20])
    assert get("bytes=-5") == (206, f"bytes {size - 5}-{size - 1}/{size}", data[-5:])
    assert get(f"bytes={size}-")[:2] == (416, f"bytes */{size}")
    assert get("lines=1-2") == (200, None, data)


@sizes
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: data[::-1], "have the SHA-256"),
        (lambda data: data[:-1], "were sent"),
        (lambda data: data + b"!", "more were sent"),
    ],
)
def test_wrong_bytes_are_refused_and_leave_nothing(cluster, size, spoil, cause):
    lfs, data = Lfs(cluster.create()), os.urandom(size)

    answer = put(lfs, data, spoil(data))

    # Not 422, after which git-lfs would go on with the push.
    assert (answer.status, cause in answer.json["message"]) == (400, True), answer
    assert not lfs.can_read(data)
    wait_for(lambda: not uploads_in_transit(cluster), "the partial copies to go")
    assert not copies_on_disk(cluster, data)


def uploads_in_transit(cluster):
    return [path for node in cluster.nodes for path in node.data_dir.glob("scratch/upload-*")]


@contextmanager
def upload_that_pauses(lfs, data):
    """Yield a function that sends the last 2 MiB, and returns the status."""
    cluster, rest = lfs.repo.cluster, 2 * 2**20
    url = urlsplit(f"{lfs.repo.anonymous_url}/info/lfs/objects/{oid_of(data)}/{len(data)}")
    head = f"Host: x\r\nAuthorization: Bearer {cluster.token}\r\nContent-Length: {len(data)}"

    def finish():
        connection.sendall(data[-rest:])
        return int(connection.recv(12).split()[1])

    with socket.create_connection((url.hostname, url.port)) as connection:
        connection.sendall(f"PUT {url.path} HTTP/1.1\r\n{head}\r\n\r\n".encode() + data[:-rest])
        # The followers get the bytes while they still arrive.
        wait_for(
            lambda: sum(path.stat().st_size > 0 for path in uploads_in_transit(cluster)) == 3, "3 copies"
        )
        yield finish


def test_a_slow_upload_keeps_no_later_upload_staged(cluster):
    lfs, (slow, quick) = Lfs(cluster.create()), map(os.urandom, (8 * 2**20, LARGE))

    with upload_that_pauses(lfs, slow) as finish:
        lfs.upload(quick)
        lfs.repo.settle()
        wait_for(
            lambda: not any("/staged/" in name for name in copies_on_disk(cluster, quick)), "the stage to end"
        )
        assert finish() == 200

    assert lfs.can_read(slow) and lfs.can_read(quick)


def test_a_cut_connection_leaves_nothing(cluster):
    lfs, data = Lfs(cluster.create()), os.urandom(8 * 2**20)

    with upload_that_pauses(lfs, data):
        assert not lfs.can_read(data)

    wait_for(lambda: not uploads_in_transit(cluster), "the partial copies to go")
    assert not lfs.can_read(data)
    assert not copies_on_disk(cluster, data)


def test_a_fault_in_one_object_spares_the_others_in_its_batch(cluster):
    lfs, data = Lfs(cluster.create()), os.urandom(10)
    lfs.upload(data)
    oid = oid_of(data)
    bad = [
        (oid.upper(), 10),
        ("../x", 1),
        (None, 1),
        (oid, -1),
        (oid, "10"),
        (oid, True),
        (oid, 11),
        (oid, 2**70),
    ]
    objects = [{"oid": each, "size": size} for each, size in [*bad, (oid, 10)]]

    for operation in ("upload", "download"):
        body = {"operation": operation, "objects": objects, "ref": None, "transfers": ["ssh", "basic"]}
        answer = lfs.request("POST", "objects/batch", body)
        assert answer.headers["Content-Type"] == MEDIA_TYPE
        codes = [each.get("error", {}).get("code") for each in answer.json["objects"]]
        assert codes == [422] * len(bad) + [None]

    other_hash = lfs.request("POST", "objects/batch", body | {"hash_algo": "sha512"})
    assert {each["error"]["code"] for each in other_hash.json["objects"]} == {409}


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b"{", 400, "not JSON"),
        (b"", 422, "operation"),
        ({"operation": "delete", "objects": []}, 422, "upload or download"),
        ({"operation": "upload", "objects": [], "transfers": ["tus"]}, 422, "basic"),
        ({"operation": "upload", "objects": [{}] * 1001}, 413, "1,000"),
    ],
)
def test_a_bad_batch_is_told_why(cluster, body, status, cause):
    answer = Lfs(cluster.create()).request("POST", "objects/batch", body)
    assert (answer.status, cause in answer.json["message"]) == (status, True), answer


@pytest.mark.parametrize("visibility", ["private", "public"])
def test_each_route_needs_the_access_that_git_needs(cluster, visibility):
    repo, data = cluster.create(visibility=visibility), os.urandom(10)
    Lfs(repo).upload(data)
    asked = {"oid": oid_of(data), "size": 10}
    reads = [
        ("POST", "objects/batch?service=git-receive-pack", {"operation": "download", "objects": [asked]}),
        ("GET", f"objects/{asked['oid']}", None),
        ("HEAD", f"objects/{asked['oid']}", None),
        ("GET", "locks", None),
    ]
    writes = [
        ("POST", "objects/batch?service=git-upload-pack", {"operation": "upload", "objects": [asked]}),
        ("PUT", f"objects/{asked['oid']}/10", data),
        ("POST", "verify", asked),
        ("POST", "locks", {"path": "a"}),
        ("POST", "locks/verify", {}),
        ("POST", "locks/1/unlock", {}),
    ]

    def statuses(token):
        return [{Lfs(repo, token).request(*each).status for each in kind} for kind in (reads, writes)]

    is_public = visibility == "public"
    assert statuses(None) == [{200 if is_public else 401}, {401}]
    assert statuses(token_for(cluster.create(), "admin")) == ([{200}, {403}] if is_public else [{404}, {404}])
    assert statuses(token_for(repo, "read")) == [{200}, {403}]
    assert statuses(token_for(repo, "write")) == [{200}, {200, 201, 404}]
    assert Lfs(repo, None).request(*writes[0]).headers["LFS-Authenticate"].startswith("Basic")


def test_a_link_from_before_a_turn_to_private_or_a_revocation_stops_working(cluster):
    repo, data = cluster.create(visibility="public"), os.urandom(10)
    Lfs(repo).upload(data)
    token = cluster.api("POST", "/tokens", {"name": "x", "repositories": [repo.path], "access": "read"})
    links = [
        Lfs(repo, each).batch("download", data)[0]["actions"]["download"] for each in (None, token["token"])
    ]

    repo.update(visibility="private")
    cluster.api("DELETE", f"/tokens/{token['id']}")

    assert [Lfs(repo).act(link, "GET").status for link in links] == [401, 401]


@sizes
def test_an_id_grants_nothing(cluster, size):
    data = os.urandom(size)
    Lfs(cluster.create()).upload(data)
    other = Lfs(cluster.create())

    assert not other.can_read(data)
    assert "upload" in other.batch("upload", data)[0]["actions"]
    assert put(other, data, b"").status == put(other, data, bytes(size)).status == 400
    assert not other.can_read(data)


@sizes
def test_a_quota_counts_lfs_objects_and_git_together(cluster, work, size):
    lfs, first, second = Lfs(cluster.create()), os.urandom(size), os.urandom(size)
    lfs.repo.update(quota=size * 3 // 2)
    lfs.upload(first)

    (answer,) = lfs.batch("upload", second)
    refused = put(lfs, second, second)

    assert "past its quota" in answer["error"]["message"]
    assert (refused.status, "past its quota" in refused.json["message"]) == (413, True)
    assert not copies_on_disk(cluster, second)
    assert put(lfs, first, first).status == 200
    work.commit(data=second)
    assert b"past its quota" in work.try_git("push", lfs.repo.url, "main").stderr


def test_a_read_only_repository_and_the_size_limit_refuse_uploads(cluster):
    lfs, data = Lfs(cluster.create()), os.urandom(10)
    huge = {"operation": "upload", "objects": [{"oid": oid_of(data), "size": 2**40}]}
    assert (
        "max_push_size" in lfs.request("POST", "objects/batch", huge).json["objects"][0]["error"]["message"]
    )
    assert lfs.request("PUT", f"objects/{oid_of(data)}/{2**40}", data).status == 413

    lfs.repo.update(read_only=True)

    assert lfs.request("POST", "objects/batch", huge).status == put(lfs, data, data).status == 403


@pytest.mark.parametrize(
    ("headers", "start"),
    [
        ({"Host": "git.example.com:81"}, "http://git.example.com:81"),
        ({"Host": "git.example.com", "X-Forwarded-Proto": "https, http"}, "https://git.example.com"),
        ({"X-Forwarded-Host": "[::1]:8", "X-Forwarded-Prefix": "/git/"}, "http://[::1]:8/git"),
        ({"Forwarded": 'proto=https;host="example.com"'}, "https://example.com"),
    ],
)
def test_links_lead_back_the_way_the_request_came(cluster, headers, start):
    lfs = Lfs(cluster.create())
    body = {"operation": "upload", "objects": [{"oid": "a" * 64, "size": 1}]}
    (answer,) = lfs.request("POST", "objects/batch", body, headers).json["objects"]
    assert answer["actions"]["upload"]["href"] == f"{start}/{lfs.repo.path}.git/info/lfs/objects/{'a' * 64}/1"


def test_a_renamed_repository_is_served_at_its_old_url(cluster):
    lfs, data = Lfs(cluster.create()), os.urandom(10)
    old = lfs.repo.path
    lfs.repo.update(path=cluster.unused_path())
    lfs.repo.path = old
    assert lfs.upload(data) and lfs.can_read(data)


def test_uploads_leave_no_staged_file_behind(cluster):
    Lfs(cluster.create()).upload(os.urandom(LARGE))
    disks.wait_until_nothing_is_in_transit(cluster)
