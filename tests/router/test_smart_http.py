import gzip
import os

import pytest

from millpond.cluster.git import pktline
from tests.router import wire


def post(repo, service, body, **headers):
    headers = wire.bearer(repo.cluster.token) | {k.replace("_", "-"): v for k, v in headers.items()}
    return wire.send(repo.cluster.router, "POST", f"/{repo.path}.git/git-{service}", body, headers)


def test_the_token_works_as_a_password_or_a_bearer_token_at_any_spelling_of_the_path(cluster):
    repo = cluster.create()
    for path, headers in [
        (f"{repo.path}.git", wire.basic(cluster.token)),
        (repo.path, wire.basic(cluster.token, user="")),
        (repo.path.upper(), wire.bearer(cluster.token)),
    ]:
        reply = wire.advertise(cluster.router, path, headers)
        assert reply.status == 200
        assert reply.body.startswith(b"001e# service=git-upload-pack\n0000")
        assert reply.headers["Content-Type"] == "application/x-git-upload-pack-advertisement"
        assert "no-cache" in reply.headers["Cache-Control"]


@pytest.mark.parametrize(
    "headers", [{}, wire.basic("wrong"), {"Authorization": "Basic \xff!"}, {"Authorization": "Bearer \xff"}]
)
def test_without_the_token_a_private_repository_looks_like_a_missing_one(cluster, headers):
    private, missing, invalid = (
        wire.advertise(cluster.router, path, headers) for path in (cluster.create().path, "no/such", "a%00b")
    )
    assert private.status == missing.status == invalid.status == 401
    assert private.body == missing.body == invalid.body
    assert private.headers["WWW-Authenticate"].startswith("Basic ")


def test_anyone_may_read_a_public_repository_but_not_push(cluster, work):
    repo, commit = cluster.create(visibility="public"), work.commit()
    work.git("push", repo.url, "main")
    assert commit in work.git("ls-remote", repo.anonymous_url)
    assert wire.advertise(cluster.router, repo.path, service="git-receive-pack").status == 401
    body = wire.push_body(work, "refs/heads/stranger")
    assert wire.send(cluster.router, "POST", f"/{repo.path}/git-receive-pack", body).status == 401
    assert list(repo.refs()) == ["refs/heads/main"]


def test_a_fetch_without_the_token_is_refused_even_if_it_skips_the_advertisement(cluster):
    target = f"/{cluster.create().path}/git-upload-pack"
    assert wire.send(cluster.router, "POST", target, pktline.FLUSH).status == 401


def test_git_shows_that_a_repository_is_missing(cluster, work):
    repo = cluster.create()
    repo.delete()
    assert f"remote: there is no repository '{repo.path}" in work.try_git("fetch", repo.url).stderr.decode()
    assert post(repo, "upload-pack", pktline.FLUSH).body[4:].startswith(b"ERR there is no repository")


def test_a_large_push_that_is_refused_at_once_still_gets_its_report(cluster, work):
    repo = cluster.create()
    repo.delete()
    work.commit(data=os.urandom(12 << 20))
    reply = post(repo, "receive-pack", wire.push_body(work))
    assert reply.status == 200
    assert b"\2there is no repository" in reply.body
    assert b"ng refs/heads/main not found" in reply.body


def test_the_dumb_protocol_is_refused_in_words(cluster, work):
    url = cluster.create(visibility="public").anonymous_url
    assert (
        b"dumb HTTP protocol is not served" in work.try_git("fetch", url, env={"GIT_SMART_HTTP": "0"}).stderr
    )


def test_the_probe_before_a_large_push_changes_nothing(cluster):
    repo = cluster.create()
    reply = post(repo, "receive-pack", pktline.FLUSH)
    assert (reply.status, reply.body, repo.info()["generation"]) == (200, b"", 1)


def test_a_push_may_be_both_gzipped_and_chunked(cluster, work):
    repo, commit = cluster.create(), work.commit(data=bytes(5 << 20))
    body = gzip.compress(wire.push_body(work))
    pieces = (body[at : at + 100] for at in range(0, len(body), 100))
    assert b"ok refs/heads/main" in post(repo, "receive-pack", pieces, Content_Encoding="gzip").body
    assert repo.refs() == {"refs/heads/main": commit}


def test_a_push_whose_gzip_is_cut_off_is_refused(cluster, work):
    repo = cluster.create()
    work.commit(data=os.urandom(3 << 20))
    reply = post(repo, "receive-pack", gzip.compress(wire.push_body(work))[:-5000], Content_Encoding="gzip")
    assert b"cut off in the middle of its gzip data" in reply.body
    assert b"ng refs/heads/main" in reply.body
    assert repo.refs() == {}


def test_a_push_that_is_not_gits_protocol_is_refused(cluster):
    reply = post(cluster.create(), "receive-pack", b"hello there")
    assert reply.status == 400
    assert b"not Git's protocol" in reply.body


def test_a_fetch_request_may_not_inflate_without_bound(cluster):
    reply = post(cluster.create(), "upload-pack", gzip.compress(bytes(65 << 20), 1), Content_Encoding="gzip")
    assert b"ERR the request is larger than the limit of 64 MiB" in reply.body


def test_the_protocol_version_reaches_the_node_and_a_garbled_one_is_dropped(cluster):
    path = cluster.create(visibility="public").path
    assert b"version 2" in wire.advertise(cluster.router, path, {"Git-Protocol": "version=2"}).body
    assert wire.advertise(cluster.router, path, {"Git-Protocol": "\xff"}).status == 200
