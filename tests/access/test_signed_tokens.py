"""Tokens that a forge signs itself."""

import base64
import hmac
import json
import re
import time
from pathlib import Path

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from millpond.client import Client
from millpond.cluster.errors import Conflict, InvalidRequest
from millpond.cluster.redaction import redacted
from millpond.cluster.security import issuer_keys, short_tokens
from millpond.cluster.security.secret import ClusterSecret
from tests.harness.issuer import Forge, public_pem
from tests.harness.lfs import Lfs
from tests.harness.waiting import wait_for


def url_with(token, repo):
    return repo.anonymous_url.replace("://", f"://anyone:{token}@", 1)


def status_of(cluster, token, route="/repositories", **options):
    return cluster.request("GET", route, token=token, **options)[0]


def encoded(data):
    return base64.urlsafe_b64encode(data if isinstance(data, bytes) else json.dumps(data).encode()).rstrip(
        b"="
    )


@pytest.mark.parametrize("algorithm", ["EdDSA", "ES256", "RS256"])
def test_it_works_wherever_a_token_does_and_its_subject_is_the_actor(cluster, team, work, algorithm):
    token = Forge(algorithm).register(cluster).sign("admin", f"{team}/*", sub="Zoë")
    repo = cluster.create(f"{team}/app")
    written = cluster.sql("SELECT (SELECT count(*) FROM tokens), changes FROM token_changes")
    work.commit()
    work.git("push", url_with(token, repo), "main")
    work.git("ls-remote", repo.anonymous_url.replace("://", f"://{token}:@", 1))
    assert Lfs(repo, token).upload(b"large") and Lfs(repo, token).can_read(b"large")
    Client(cluster.url, token).update_repository(repo.id, read_only=True)
    assert [event["actor"] for event in repo.events()] == ["Zoë"]
    assert next(cluster.client.list_audit_records()).actor == "Zoë"
    assert cluster.sql("SELECT (SELECT count(*) FROM tokens), changes FROM token_changes") == written
    assert token.rpartition(".")[2] not in cluster.router.log_text()


def test_it_grants_no_more_than_its_issuer_may(cluster, team):
    inside, outside = cluster.create(f"{team}/a/app"), cluster.create(f"{team}/b/app")
    forge = Forge().register(cluster, "write", [f"{team}/a/*"])
    greedy = forge.sign("admin", "*")
    assert [status_of(cluster, greedy, each.route) for each in (inside, outside)] == [200, 404]
    assert cluster.request("DELETE", inside.route, token=greedy)[0] == 403
    assert status_of(cluster, greedy, "/tokens") == 403
    page = cluster.api("GET", f"/repositories?limit=1&search={team}/", token=greedy)
    assert ([each["id"] for each in page["items"]], page["next"]) == ([inside.id], None)
    assert status_of(cluster, forge.sign("read", f"{team}/a/other"), inside.route) == 404
    assert (
        cluster.request("POST", "/repositories", {"path": f"{team}/a/b"}, token=forge.sign("read"))[0] == 403
    )


def test_what_is_wrong_with_a_token_is_named(cluster):
    forge, now = Forge("RS256").register(cluster), int(time.time())
    claims = encoded(forge.claims())
    keyed_by_public_key = encoded({"alg": "HS256"}) + b"." + claims
    for token, cause in {
        forge.sign(exp=now - 1): "has expired",
        forge.sign(exp=None): "exp",
        forge.sign(exp="never"): "exp",
        forge.sign(exp=1e300): "exp",
        forge.sign(nbf=now + 60): "not yet valid",
        forge.sign(aud=None): "aud",
        forge.sign(aud="elsewhere"): "`aud` must be 'millpond'",
        forge.sign(sub=None): "sub",
        forge.sign(sub="two\nlines"): "one line",
        forge.sign("owner"): "access",
        forge.sign(repositories="*"): "repositories",
        forge.sign("read", "a/[b]"): "not a pattern",
        forge.sign(refs=["a..b"]): "not a pattern",
        forge.sign(iss=None): "`iss`",
        forge.sign(iss="nobody"): "not signed by a key of a registered issuer",
        forge.sign(iss="a\0b"): "not signed by",
        Forge("RS256", forge.name).sign(): "not signed by",
        jwt.encode(forge.claims(), forge.key, "PS256"): "not signed by",
        (encoded({"alg": "none"}) + b"." + claims + b".").decode(): "not signed by",
        b".".join(
            [keyed_by_public_key, encoded(hmac.digest(forge.pem.encode(), keyed_by_public_key, "sha256"))]
        ).decode(): "not signed by",
    }.items():
        status, answer = cluster.request("GET", "/repositories", token=token)
        assert status == 401 and cause in answer["error"]["message"], (cause, answer)
    assert status_of(cluster, forge.sign(aud=["other", "millpond"], iat=now + 60, exp=now + 60.5)) == 200


def test_an_issuer_rotates_and_is_removed_within_a_second_on_every_router(new_cluster):
    cluster = new_cluster(1)
    other, issuers = cluster.add_router(), cluster.client.issuers
    old = Forge(name="https://forge.example/").register(cluster)
    new = Forge("ES256", old.name)

    def statuses():
        return [status_of(cluster, each.sign(), router=other) for each in (old, new)]

    assert statuses() == [200, 401]
    assert [key.algorithm for key in issuers.add_key(old.name, new.pem).keys] == ["EdDSA", "ES256"]
    assert statuses() == [200, 200]
    with pytest.raises(Conflict, match="has two keys"):
        issuers.add_key(old.name, Forge().pem)
    issuers.remove_key(old.name, old.issuer.keys[0].id)
    wait_for(lambda: status_of(cluster, old.sign(), router=other) == 401, "the old key to be refused", 1)
    assert statuses() == [401, 200]
    with pytest.raises(Conflict, match="only key"):
        issuers.remove_key(old.name, next(issuers.list()).keys[0].id)
    # As a proxy that decodes and merges slashes would send it.
    cluster.api("DELETE", "/issuers/https:/forge.example/")
    assert status_of(cluster, new.sign()) == 401
    wait_for(lambda: status_of(cluster, new.sign(), router=other) == 401, "the issuer to be refused", 1)
    assert list(issuers.list()) == []


def test_a_repeat_by_another_issuers_namesake_is_no_repeat(cluster, team):
    one, other = (Forge().register(cluster).sign(sub="admin") for _ in range(2))
    statuses = [
        cluster.request("POST", "/repositories", {"path": f"{team}/app"}, token=each, idempotency_key="k")[0]
        for each in (one, one, other, cluster.token)
    ]
    assert statuses == [201, 201, 409, 409]


def test_a_key_reads_the_same_however_it_was_saved_and_a_bad_one_is_refused_by_name(cluster):
    forge = Forge()
    for saved in (forge.pem.replace("\n", end) for end in ("\r\n", " ", "\\n", "")):
        assert issuer_keys.parse(f"\ufeff{saved}").pem == forge.pem
    private = forge.key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    ).decode()
    for given, cause in {
        private: "private key",
        public_pem(rsa.generate_private_key(65537, 1024)): "too weak",
        public_pem(ec.generate_private_key(ec.SECP384R1())): "not accepted",
        forge.pem + forge.pem: "2 keys",
        forge.pem[:40] + forge.pem[50:]: "damaged",
        "ssh-ed25519 AAAA": "not a public key in PEM",
    }.items():
        with pytest.raises(InvalidRequest, match=cause):
            issuer_keys.parse(given)
    body = {"name": forge.name, "public_key": private, "repositories": ["*"], "access": "read"}
    assert cluster.request("POST", "/issuers", body)[0] == 400
    assert private.splitlines()[1] not in json.dumps(cluster.api("GET", "/audit")) + cluster.router.log_text()


def test_the_forge_of_the_docs(cluster, terminal, monkeypatch):
    terminal.env |= {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}
    forge, repo = Forge(), cluster.create("acme/signed")
    monkeypatch.chdir(terminal.home)
    forms = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    Path("forge.pem").write_bytes(forge.key.private_bytes(*forms))
    Path("forge.pub.pem").write_text(forge.pem)
    terminal.run("issuer", "create", "forge", "forge.pub.pem", "acme/*", "--access", "write")
    page = (Path(__file__).parents[2] / "docs/signed-tokens.md").read_text()
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    token = names["token_for"]("ada", repo.path, "write")
    assert status_of(cluster, token, repo.route) == 200
    assert "EdDSA" in terminal.run("issuer", "list")
    terminal.run("issuer", "delete", "forge", "--yes")
    assert status_of(cluster, token, repo.route) == 401
    repo.delete()


def test_a_namesake_does_not_own_a_tokens_locks(cluster):
    repo, signed = cluster.create(), Forge().register(cluster).sign(sub="ci")
    stored = cluster.client.create_token([repo.path], "write", name="ci").token
    lock = Lfs(repo, stored).request("POST", "locks", {"path": "a.bin"}).json["lock"]
    assert Lfs(repo, signed).request("POST", f"locks/{lock['id']}/unlock", {}).status == 403


def test_tokens_are_redacted_in_one_pass_and_names_are_left_alone():
    short = short_tokens.sign(ClusterSecret(b"s"), short_tokens.LfsClaims("a/b", 1, b"key", False))
    assert (
        redacted(f"/a/{Forge().sign()}/b {short} mps_controller.git")
        == "/a/eyJ.../b mps_... mps_controller.git"
    )
    began = time.process_time()
    for text in ("eyJ-" * 100_000, "eyJa." * 100_000, "mps_-" * 100_000):
        redacted(text)
    # A pattern that scans again from each start takes minutes.
    assert time.process_time() - began < 5
