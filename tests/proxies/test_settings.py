"""`public_url` with its path prefix, `trusted_proxies`, and the probe for load balancers."""

import json
import os
import re
import shutil
import signal

import pytest
from aiohttp.test_utils import make_mocked_request

from millpond.client.client import Client
from millpond.cluster.config.settings import load
from millpond.cluster.errors import StartupError
from millpond.router.config import RouterConfig
from millpond.router.trusted_proxies import TrustedProxies
from tests.harness.git import git, parse_refs
from tests.harness.lfs import LfsWork
from tests.harness.waiting import wait_for
from tests.proxies.servers import connect, git_url
from tests.router import wire
from tests.router.test_outages import database_outage

PUBLIC = "https://example.com/git"
PROBE = "/healthz/serving"
LOCATIONS = {
    "stripping": "location /git/ {{ proxy_pass {}/; }}",
    "stripping all but the slash": "location /git {{ proxy_pass {}/; }}",
    "keeping": "location /git {{ proxy_pass {}; }}",
    "keeping and decoding": "location /git/ {{ proxy_pass {}/git/; }}",
}


@pytest.fixture(scope="module")
def prefixed(running_cluster):
    settings = {"public_url": f"{PUBLIC}/", "trusted_proxies": ["127.0.0.1"], "shutdown_delay": 0}
    with running_cluster(nodes=1, router_settings=settings) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def behind(proxies, prefixed):
    return {name: proxies.nginx(each.format(prefixed.url)) + "/git" for name, each in LOCATIONS.items()}


def send(url, method, target, body=None, headers=None, **options):
    with connect(url, **options) as connection:
        connection.request(method, target, body, headers or {})
        return wire.reply(connection)


@pytest.mark.parametrize("proxy", LOCATIONS)
def test_git_and_the_client_work_under_a_prefix(prefixed, behind, work, proxy):
    # The second begins like the prefix.
    for repo in (prefixed.create(), prefixed.create(f"git/{prefixed.unused_path()}")):
        commit = work.commit()
        work.git("push", git_url(behind[proxy], repo), "main:topic/one")
        assert repo.refs() == {"refs/heads/topic/one": commit}
        for url in (behind[proxy], f"{behind[proxy]}/"):
            assert Client(url, prefixed.token).browser(repo.path).commit("topic/one").id == commit


@pytest.mark.parametrize("proxy", LOCATIONS)
def test_git_lfs_works_under_a_prefix(prefixed, behind, tmp_path, proxy):
    for name, repo in enumerate((prefixed.create(), prefixed.create(f"git/{prefixed.unused_path()}"))):
        work = LfsWork.init(tmp_path / str(name))
        # The links begin with the public URL, which stands for this proxy.
        work.git("config", f"url.{behind[proxy]}/.insteadOf", f"{PUBLIC}/")
        work.git("config", "lfs.transfer.enablehrefrewrite", "true")
        work.git("remote", "add", "origin", git_url(behind[proxy], repo))
        work.commit("a.bin", data := os.urandom(100))
        work.git("push", "origin", "main")
        work.git("lfs", "lock", "a.bin")
        shutil.rmtree(work.path / ".git/lfs/objects")
        work.git("lfs", "fetch", "origin", "main")
        assert [path.read_bytes() for path in work.path.glob(".git/lfs/objects/*/*/*")] == [data]


@pytest.mark.parametrize("proxy", LOCATIONS)
def test_doubled_slashes_and_former_paths_work_under_a_prefix(prefixed, behind, work, proxy):
    for start in ("", "git/"):
        repo, commit = prefixed.create(start + prefixed.unused_path()), work.commit()
        base, _, rest = git_url(behind[proxy], repo).partition("/git/")
        url = f"{base}/git//{rest.replace('/', '//')}//"
        work.git("push", url, "main:before")
        repo.update(path=start + prefixed.unused_path())
        pushed = work.try_git("push", url, "main:after")
        assert f"warning: redirecting to {behind[proxy]}/{repo.path}.git/".encode() in pushed.stderr
        assert repo.refs() == {"refs/heads/before": commit, "refs/heads/after": commit}


def test_a_redirect_gives_a_url_no_second_meaning(prefixed):
    old, headers = prefixed.unused_path(), wire.bearer(prefixed.token) | wire.GIT_ITSELF
    prefixed.create(old).update(path=f"{old}-new")
    assert wire.advertise(prefixed.router, f"/git/{old}", headers).status == 302
    prefixed.create(f"git/{old}")
    assert wire.advertise(prefixed.router, f"/git/{old}", headers).status == 200


def test_a_former_path_works_under_a_prefix_that_the_router_does_not_know(cluster, proxies, work):
    repo, base = cluster.create(), proxies.nginx(LOCATIONS["stripping"].format(cluster.url)) + "/git"
    url = git_url(base, repo)
    repo.update(path=f"deeper/{repo.path}")
    listed = work.try_git("ls-remote", url)
    assert listed.returncode == 0 and f"redirecting to {base}/{repo.path}.git/".encode() in listed.stderr


def test_a_git_url_with_two_meanings_is_refused_until_a_setting_decides(prefixed, work):
    inner, outer = prefixed.create("twice"), prefixed.create("git/twice")
    routers = {mode: prefixed.add_router(wait=False, proxy_prefix=mode) for mode in ("kept", "stripped")}
    refused = work.try_git("ls-remote", git_url(prefixed.url, outer))
    assert refused.returncode and b"proxy_prefix" in refused.stderr
    assert wire.advertise(prefixed.router, outer.path).status == 401
    work.commit()
    for mode, router in routers.items():
        router.wait_until_up()
        work.git("push", git_url(router.url, outer), f"main:{mode}")
    assert list(inner.refs()) == ["refs/heads/kept"]
    listing = git(work.path, "ls-remote", "--refs", git_url(f"{routers['kept'].url}/git", outer))
    assert list(parse_refs(listing)) == ["refs/heads/stripped"]


def test_every_url_that_is_handed_out_is_public(prefixed, behind):
    def post(route, body):
        return send(
            behind["stripping"], "POST", f"/git/api/v1{route}", json.dumps(body), wire.bearer(prefixed.token)
        )

    made = post("/repositories", {"path": "handed/out"})
    repository = json.loads(made.body)["id"]
    assert made.headers["Location"] == f"{PUBLIC}/api/v1/repositories/{repository}"
    job = post("/repositories/handed%2Fout/verify", {})
    assert job.headers["Location"] == f"{PUBLIC}/api/v1/jobs/{json.loads(job.body)['id']}"
    assert job.headers["X-Request-Id"]
    assert prefixed.api("GET", "/openapi.json")["servers"] == [{"url": PUBLIC}]
    client = prefixed.client
    assert client.git_url(client.get_repository(repository).path) == f"{PUBLIC}/handed/out.git"


@pytest.mark.parametrize(("peer", "expected"), [("127.0.0.1", "192.0.2.7"), ("127.0.0.2", "127.0.0.2")])
def test_only_a_trusted_proxy_can_name_the_client(prefixed, peer, expected):
    headers = wire.bearer(prefixed.token) | {"X-Forwarded-For": "192.0.2.66, 192.0.2.7"}
    body = json.dumps({"path": prefixed.unused_path()})
    reply = send(prefixed.url, "POST", "/api/v1/repositories", body, headers, source_address=(peer, 0))
    record = next(prefixed.client.list_audit_records())
    assert (record.request_id, record.address) == (reply.headers["X-Request-Id"], expected)
    line = wait_for(lambda: re.search(f".*{record.request_id}.*", prefixed.router.log_text()), "its log line")
    assert f"address={expected} " in line[0]


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ([], "10.0.0.5"),
        (["192.0.2.66", "192.0.2.7, 10.0.0.6"], "192.0.2.7"),
        (["192.0.2.7:4711"], "192.0.2.7"),
        (["[2001:db8::7%text]:4711, ::ffff:10.0.0.6"], "2001:db8::7"),
        (["192.0.2.66, unknown, 10.0.0.6"], "10.0.0.6"),
    ],
)
def test_the_client_is_the_last_hop_that_is_not_trusted(lines, expected):
    request = make_mocked_request("GET", "/", [("X-Forwarded-For", line) for line in lines])
    assert TrustedProxies(["10.0.0.0/24"]).client_of(request.clone(remote="10.0.0.5")) == expected


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ('public_url = "example.com"', "public_url must be a URL"),
        ('public_url = ""', "public_url must be a URL"),
        ('public_url = "https://example.com/?a"', "with no query"),
        ('public_url = "https://me:secret@example.com"', "must not hold a user name"),
        ('public_url = "https://example.com/a/../b"', "may have only segments"),
        ('public_url = "https://example.com/api/git"', "may not begin with /api"),
        ('proxy_prefix = "kept"', "needs a public_url with a path"),
        ('proxy_prefix = "KEPT"', 'must be one of .*"kept".* at `proxy_prefix`'),
        ('trusted_proxies = ["proxy.internal"]', "takes addresses and networks.*proxy.internal"),
        ('trusted_proxies = ["10.0.0.5/24"]', "has host bits set"),
        ("keepalive_interval = 0", "between 100ms and 1h"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(tmp_path, setting, words):
    required = 'database_url = "postgresql:///db"\nadmin_token_file = "a"\ncluster_secret_file = "b"\n'
    (tmp_path / "router.toml").write_text(required + setting)
    with pytest.raises(StartupError, match=words):
        load(tmp_path / "router.toml", RouterConfig, {})


def test_the_probe_stays_up_for_the_grace_of_a_database_outage(prefixed, database_server):
    hasty = prefixed.add_router(database_outage_grace="1s")
    with database_outage(prefixed.database_url, database_server):
        assert wire.send(prefixed.router, "GET", "/readyz").status == 503
        wait_for(lambda: b"database_outage_grace" in wire.send(hasty, "GET", PROBE).body, "the grace to end")
        assert wire.send(hasty, "GET", PROBE).status == 503
        assert wire.send(prefixed.router, "GET", PROBE).status == 200
    wait_for(lambda: wire.send(hasty, "GET", PROBE).status == 200, "the probe to come back")
    prefixed.wait_until_ready()


def test_the_probe_goes_down_while_a_stopping_router_still_serves(prefixed):
    repo, router = prefixed.create(), prefixed.add_router(shutdown_delay="10m")
    assert wire.send(router, "GET", PROBE).status == 200
    router.child.process.send_signal(signal.SIGTERM)
    try:
        wait_for(lambda: wire.send(router, "GET", PROBE).status == 503, "the probe to go down")
        reply = wire.advertise(router, repo.path, wire.bearer(prefixed.token))
        assert (reply.status, reply.headers["Connection"]) == (200, "close")
    finally:
        router.kill()
