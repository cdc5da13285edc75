"""The files in deploy/nginx and deploy/haproxy, with two routers behind them and TLS on both sides."""

import http.client
import json
import os
import re
import ssl
from contextlib import closing
from dataclasses import dataclass

import pytest

from millpond.cli.local.child import Child
from millpond.cli.local.ports import HOST
from millpond.client.client import Client
from tests.harness import git
from tests.harness.certificates import YEAR
from tests.harness.cluster import WITH_SSH
from tests.harness.lfs import Lfs, LfsWork
from tests.harness.load import Pushers
from tests.harness.repo import Repo
from tests.harness.ssh import SshUser
from tests.harness.waiting import wait_for
from tests.proxies.servers import DEPLOY, git_url
from tests.router import wire


@dataclass
class Front:
    url: str
    process: Child
    ssh_port: int | None = None


class RepoBehind(Repo):
    def __init__(self, front, repo):
        super().__init__(repo.cluster, repo.info())
        self._front = front

    @property
    def url(self):
        return git_url(self._front.url, self)


@pytest.fixture(scope="module")
def pair(running_cluster):
    with running_cluster(
        tls=True, router_settings={"trusted_proxies": [HOST], "ssh_proxy_protocol": True, **WITH_SSH}
    ) as cluster:
        cluster.add_router()
        authority = cluster.certificates.public
        for router in cluster.routers:
            authority.issue(router.name, [HOST, "millpond-router"], YEAR)
        for router in cluster.routers:
            wait_for(lambda port=router.port: has_new_certificate(cluster, port), "the new certificate")
        yield cluster
        # Each would wait out its delay.
        for router in cluster.routers:
            router.kill()


def trusting(cluster):
    return ssl.create_default_context(cafile=cluster.router.ca_file)


def has_new_certificate(cluster, port):
    with closing(http.client.HTTPSConnection(HOST, port, context=trusting(cluster))) as connection:
        connection.connect()
        return ("DNS", "millpond-router") in connection.sock.getpeercert()["subjectAltName"]


@pytest.fixture(autouse=True)
def _git_trusts_the_proxy(pair, monkeypatch):
    monkeypatch.setitem(git.ENVIRONMENT, "GIT_SSL_CAINFO", str(pair.router.ca_file))


def as_shipped(file, cluster, own):
    """With nothing changed but addresses and paths."""
    text, site = (DEPLOY / file).read_text(), cluster.certificates.public.issue("site", [HOST], YEAR)
    text = re.sub(r"/etc/millpond/proxy/(fullchain|privkey|site)\.pem", str(site), text)
    routers = {f"10.0.0.{n}:8400": f"{HOST}:{router.port}" for n, router in enumerate(cluster.routers, 1)}
    for old, new in (own | routers | {"/etc/millpond/proxy/ca.pem": str(cluster.router.ca_file)}).items():
        assert text.count(old) == 1
        text = text.replace(old, new)
    return text


@pytest.fixture(scope="module")
def nginx(pair, proxies, ports):
    port = ports.claim()
    config = as_shipped("nginx/millpond.conf", pair, {"listen 443": f"listen {HOST}:{port}"})
    return Front(f"https://{HOST}:{port}", proxies.run_nginx(config, port))


@pytest.fixture(scope="module")
def haproxy(pair, proxies, ports):
    port, ssh_port = ports.claim(), ports.claim()
    own = {"bind :443": f"bind {HOST}:{port}", "bind :2222": f"bind {HOST}:{ssh_port}"}
    own |= {f"10.0.0.{n}:8422": f"{HOST}:{router.ssh_port}" for n, router in enumerate(pair.routers, 1)}
    process = proxies.run_haproxy(as_shipped("haproxy/haproxy.cfg", pair, own), port)
    return Front(f"https://{HOST}:{port}", process, ssh_port)


@pytest.fixture(params=["nginx", "haproxy"])
def front(request):
    return request.getfixturevalue(request.param)


def test_git_and_the_api_work_through_both_routers(pair, front, work, tmp_path):
    repo, before = RepoBehind(front, pair.create()), [len(each.log_text()) for each in pair.routers]
    commit = work.commit("large", data := os.urandom(3 << 20))
    work.git("push", repo.url, "main")
    assert repo.clone(tmp_path / "clone").git("rev-parse", "HEAD") == commit
    client = Client(front.url, pair.token, ca_file=pair.router.ca_file)
    assert client.browser(repo.path).read("large") == data
    assert all("route=git_" in each.log_text()[at:] for each, at in zip(pair.routers, before, strict=True))


def test_ssh_works_through_both_routers_which_learn_the_clients_address(pair, haproxy, tmp_path):
    repo, before = pair.create(), [len(each.log_text()) for each in pair.routers]
    user, work = SshUser(pair.client, tmp_path, haproxy.ssh_port), LfsWork.init(tmp_path / "work")
    env = {"GIT_SSH_COMMAND": user.env["GIT_SSH_COMMAND"] + " -b 127.0.0.9"}
    tip = work.commit("large.bin", data := os.urandom(100_000))
    work.git("push", user.url(repo), "main", env=env)
    assert work.git("ls-remote", user.url(repo), "main", env=env).startswith(tip) and Lfs(repo).can_read(data)
    for router, at in zip(pair.routers, before, strict=True):
        wait_for(lambda r=router, at=at: "address=127.0.0.9" in r.log_text()[at:], "the client's address")
    user.port = pair.router.ssh_port
    assert user.run().returncode != 0 and "no valid PROXY header" in pair.router.log_text()


def test_git_lfs_works_through_both_routers(pair, front, tmp_path):
    repo, work = RepoBehind(front, pair.create()), LfsWork.init(tmp_path / "work")
    before = [len(each.log_text()) for each in pair.routers]
    work.commit("large.bin", data := os.urandom(3 << 20))
    work.commit("small.bin")
    work.git("push", repo.url, "main")
    assert (LfsWork.clone(repo.url, tmp_path / "clone").path / "large.bin").read_bytes() == data
    assert all("route=lfs_" in each.log_text()[at:] for each, at in zip(pair.routers, before, strict=True))


def test_git_is_not_offered_http_2_over_which_its_large_pushes_can_hang(pair, front):
    context = trusting(pair)
    context.set_alpn_protocols(["h2", "http/1.1"])
    with closing(http.client.HTTPSConnection(front.url.removeprefix("https://"), context=context)) as client:
        client.connect()
        assert client.sock.selected_alpn_protocol() == "http/1.1"


def test_a_push_that_is_refused_halfway_is_told_why(pair, front, work):
    repo = RepoBehind(front, pair.create())
    repo.update(quota=1 << 20)
    work.git("config", "core.compression", "0")
    work.commit(data=os.urandom(16 << 20))
    refused = work.try_git("push", repo.url, "main")
    assert refused.returncode and b"quota" in refused.stderr, refused.stderr


def test_the_audit_record_has_the_client_and_not_what_it_claims(pair, front):
    headers = wire.bearer(pair.token) | {"X-Forwarded-For": "192.0.2.66"}
    options = {"context": trusting(pair), "source_address": ("127.0.0.2", 0)}
    with closing(http.client.HTTPSConnection(front.url.removeprefix("https://"), **options)) as connection:
        connection.request("POST", "/api/v1/repositories", json.dumps({"path": pair.unused_path()}), headers)
        assert wire.reply(connection).status == 201
    assert next(pair.client.list_audit_records()).address == "127.0.0.2"


def test_a_rolling_restart_of_every_daemon_fails_no_push(pair, haproxy, tmp_path):
    def said(words):
        return haproxy.process.log.read_text().count(words)

    repo = RepoBehind(haproxy, pair.create())
    with Pushers([repo], tmp_path) as pushers:
        pushers.wait_for_more(4)
        for number, router in enumerate(pair.routers, 1):
            back = f"routers/router-{number} is UP"
            before = said(back)
            assert router.stop() == 0
            router.start()
            wait_for(lambda back=back, before=before: said(back) > before, f"HAProxy to take {router} back")
            pushers.wait_for_more(4)
        for node in pair.nodes:
            assert node.stop() == 0
            pushers.wait_for_more(2)
            node.start()
            wait_for(lambda: pair.client.status().state == "healthy", f"{node} to be back")
            pushers.wait_for_more(2)
    assert pushers.failures == []
    pushers.assert_nothing_lost(tmp_path)
    pair.check()


def test_a_former_url_leads_to_the_proxy_and_not_past_it(pair, front, work):
    repo, commit = pair.create(), work.commit()
    url = git_url(front.url + "/", repo)
    repo.update(path=f"deeper/{repo.path}")
    pushed = work.try_git("push", url, "main")
    assert f"warning: redirecting to {front.url}/".encode() in pushed.stderr
    assert repo.refs() == {"refs/heads/main": commit}
