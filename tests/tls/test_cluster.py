"""A cluster with a public certificate for its clients, and mutual TLS inside."""

import json
import os
import socket
import ssl
from contextlib import closing, contextmanager
from http.client import HTTPSConnection
from urllib.parse import urlsplit

import pytest
from cryptography import x509

from millpond.cli.ca import CertificateAuthority, read_chain
from millpond.cli.local.ports import HOST
from millpond.cli.local.private_files import write_private
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.client import RpcClient, Unreachable
from millpond.cluster.rpc.messages import Nothing
from millpond.cluster.security.tls import Tls, TlsFiles
from tests.harness.certificates import YEAR, Certificates
from tests.harness.load import Pushers
from tests.harness.waiting import wait_for


def status_of(url, context, method="GET", path="/healthz"):
    with closing(HTTPSConnection(HOST, urlsplit(url).port, timeout=60, context=context)) as connection:
        connection.request(method, path)
        return connection.getresponse().status


def shown_at(url, context):
    with (
        socket.create_connection((HOST, urlsplit(url).port), 60) as plain,
        context.wrap_socket(plain, server_hostname=HOST) as connection,
    ):
        return x509.load_der_x509_certificate(connection.getpeercert(binary_form=True))


@contextmanager
def until_logged(daemons, words):
    before = {daemon: daemon.log_text().count(words) for daemon in daemons}
    yield
    wait_for(lambda: all(d.log_text().count(words) > count for d, count in before.items()), f"'{words}'")


def test_large_packs_are_staged_cloned_cached_and_downloaded(secured, work, tmp_path):
    repo, data = secured.create(), os.urandom(24 * 1024**2)
    work.git("config", "core.compression", "0")
    work.commit("large", data)
    work.git("push", repo.url, "main")
    repo.fsck()

    def cache_hits():
        context = ssl.create_default_context(cafile=secured.router.ca_file)
        with closing(HTTPSConnection(HOST, secured.router.port, context=context)) as connection:
            connection.request("GET", "/metrics", headers={"Authorization": f"Bearer {secured.token}"})
            lines = connection.getresponse().read().decode().splitlines()
        return sum(float(line.split()[-1]) for line in lines if "cache_hits" in line and line[0] != "#")

    for name in ("first", "second"):
        assert (repo.clone(tmp_path / name).path / "large").read_bytes() == data
    wait_for(cache_hits, "the second clone to count as a cache hit")

    directory = repo.directories()["node-2"]
    (pack,) = directory.glob("objects/pack/*.pack")
    with pack.open("r+b") as file:
        file.seek(len(data) // 2)
        file.write(bytes(64))
    assert "repaired" in json.dumps(secured.api("POST", f"{repo.route}/verify"))
    repo.fsck()


def test_daemons_let_in_only_certificates_from_the_clusters_ca(secured):
    certificates = secured.certificates
    bare = ssl.create_default_context(cafile=certificates.inside.certificate)
    foreign = certificates.caller(certificates.public.file("router"))
    doors = [
        (secured.nodes[0].url, "POST", calls.STATUS.path, 401),
        (secured.nodes[0].url, "GET", "/v1/raft", 400),
        (secured.router.cluster_url, "POST", calls.ANNOUNCE.path, 401),
    ]
    for url, method, path, unsigned in doors:
        assert status_of(url, certificates.caller(), method, path) == unsigned
        for context in (bare, foreign):
            with pytest.raises((ssl.SSLError, ConnectionError)):
                status_of(url, context, method, path)


async def test_a_daemon_calls_only_one_that_its_ca_vouches_for_under_that_name(secured):
    node, certificates = secured.nodes[0], secured.certificates
    for authority, name, url, why in [
        (certificates.public, "router", node.url, "certificate"),
        (certificates.inside, "visitor", f"https://localhost:{node.port}", "mismatch"),
    ]:
        tls = Tls(TlsFiles(authority.file(name), authority.file(name), authority.certificate))
        rpc = RpcClient(secured.secret, tls.client)
        with pytest.raises(Unreachable, match=f"no TLS connection.*{why}"):
            await rpc.call(url, node.storage_id, calls.STATUS, Nothing(), 10)
        await rpc.close()


def test_clients_and_nodes_each_have_a_port_of_their_own(secured):
    certificates, router = secured.certificates, secured.router
    client = ssl.create_default_context(cafile=router.ca_file)
    # A server that asked for a certificate would end the handshake on seeing this one.
    client.load_cert_chain(certificates.public.file("router"))
    client.maximum_version = ssl.TLSVersion.TLSv1_2
    assert status_of(router.url, client) == 200
    assert status_of(router.url, client, "POST", calls.ANNOUNCE.path) == 404
    assert status_of(router.cluster_url, certificates.caller(), path="/api/v1/status") == 404


def test_the_command_finds_its_ca_in_the_environment(secured, terminal):
    terminal.env |= {"MILLPOND_URL": secured.url, "MILLPOND_TOKEN": secured.token}
    assert "MILLPOND_CA_FILE" in terminal.try_run("status").stderr
    findings = terminal.json("doctor", env={"MILLPOND_CA_FILE": str(secured.router.ca_file)})
    assert [(each["check"], each["level"]) for each in findings] == [("certificates", "ok"), ("peers", "ok")]


def test_a_bad_file_leaves_the_old_certificate_and_secret_in_use(secured):
    node, certificates = secured.nodes[0], secured.certificates
    own, secret = certificates.inside.file(node.name), secured.directory.cluster_secret
    good, shown = (
        {file: file.read_bytes() for file in (own, secret)},
        shown_at(node.url, certificates.caller()),
    )
    with (
        until_logged([node], "keeping the old cluster certificate"),
        until_logged([node], "old cluster secret"),
    ):
        write_private(own, certificates.public.file("router").read_bytes())
        write_private(secret, b"")
    assert shown_at(node.url, certificates.caller()) == shown
    secured.create()
    for file, contents in good.items():
        write_private(file, contents)


def test_certificates_and_their_ca_are_replaced_under_pushes(secured, tmp_path):
    certificates, daemons = secured.certificates, secured.daemons
    inside, new = certificates.inside, CertificateAuthority(tmp_path / "new")
    new.create(YEAR)
    outdated = certificates.caller()
    outdated.load_verify_locations(new.certificate)
    taken_up = "took up the new cluster certificate"
    with Pushers([secured.create()], tmp_path, count=1) as pushers:
        with until_logged(daemons, taken_up), until_logged([secured.router], "new certificate for clients"):
            write_private(inside.certificate, inside.certificate.read_bytes() + new.certificate.read_bytes())
            certificates.public.renew("router", YEAR)
        with until_logged(daemons, taken_up):
            for name in inside.names():
                write_private(inside.file(name), new.issue(name, [HOST], YEAR).read_bytes())
        assert status_of(secured.nodes[0].url, outdated) == 200
        with until_logged(daemons, taken_up):
            write_private(inside.certificate, new.certificate.read_bytes())
        pushers.wait_for_more()
    assert not pushers.failures
    pushers.assert_nothing_lost(tmp_path)

    for daemon, url in zip(
        daemons, [secured.router.cluster_url, *(n.url for n in secured.nodes)], strict=True
    ):
        assert shown_at(url, certificates.caller()) == read_chain(new.file(daemon.name))[0]
    client = ssl.create_default_context(cafile=secured.router.ca_file)
    assert shown_at(secured.url, client) == read_chain(certificates.public.file("router"))[0]
    with pytest.raises((ssl.SSLError, ConnectionError)):
        status_of(secured.nodes[0].url, outdated)

    # The others can reach it again only if they call with their new certificates too.
    node = secured.nodes[0]
    with until_logged([secured.router], "storage is offline"):
        node.stop()
    node.caller = certificates.caller()
    with until_logged(secured.nodes, "peer connected"), until_logged([secured.router], "storage is online"):
        node.start()


def test_a_running_cluster_turns_tls_on_one_daemon_at_a_time(new_cluster, ports, tmp_path):
    cluster, inner = new_cluster(), f"{HOST}:{ports.claim()}"
    certificates, repo = Certificates(tmp_path), cluster.create()
    cluster.router.stop()
    cluster.router.configure(**certificates.settings(cluster.router), cluster_listen=inner)
    cluster.router.start()
    cluster.wait_until_ready()

    def restart(node):
        with until_logged(cluster.nodes, "peer connected"):
            node.stop()
            node.start()
        cluster.wait_until_ready()
        pushers.wait_for_more(2)

    with Pushers([repo], tmp_path, count=1) as pushers:
        for node in cluster.nodes:
            node.configure(**certificates.settings(node), routers=[f"https://{inner}"])
            node.configure(advertise_url=node.url, allow_plain_http=True)
            restart(node)
        for node in cluster.nodes:
            certificates.secure_node(node)
            node.configure(advertise_url=node.url, allow_plain_http=False)
            restart(node)
    assert not pushers.failures
    assert {row["url"] for row in cluster.sql("SELECT url FROM storages")} == {n.url for n in cluster.nodes}
    repo.fsck()
