"""Which keys are accepted, what they may do, and for how long."""

import base64
import codecs
import json
import subprocess
from datetime import UTC, datetime, timedelta

import pytest

from millpond.cluster.errors import Conflict, InvalidRequest, NotFound
from millpond.cluster.security import ssh_keys
from tests.harness.lfs import Lfs, oid_of
from tests.harness.ssh import SshUser, client_command, new_key, public_text
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, pack_of, push_body, read_section


def keygen(*words):
    return subprocess.run(["ssh-keygen", *words], check=True, capture_output=True, text=True).stdout


def wire_key(kind, *fields):
    blob = b"".join(len(each).to_bytes(4) + each for each in (kind.encode(), *fields))
    return f"{kind} {base64.b64encode(blob).decode()}"


def test_a_key_reads_the_same_however_it_was_saved(tmp_path):
    key = new_key(tmp_path)
    text = public_text(key).strip()
    clean = ssh_keys.parse(text)
    assert clean.comment == "tess@example.com"
    assert ssh_keys.fingerprint(clean.digest) == keygen("-l", "-f", key).split()[1]
    for saved in (
        f"{text}\r\n",
        f"{text}\r",
        f"\ufeff{text}\n",
        f"\n# laptop\n  {text}  \n\n",
        text.replace(" ", "\t"),
    ):
        assert ssh_keys.parse(saved) == clean
    assert ssh_keys.parse(keygen("-e", "-f", key).replace("\n", "\r\n")).blob == clean.blob
    assert ssh_keys.parse(f"{clean.text} Zoë's \x1b[2Jold  laptop").comment == "Zoë's  [2Jold  laptop"
    assert ssh_keys.parse(wire_key("sk-ssh-ed25519@openssh.com", clean.blob[-32:], b"ssh:")).kind.startswith(
        "sk-"
    )


def test_what_is_no_good_key_is_refused_by_name(tmp_path):
    key = new_key(tmp_path)
    text, private = public_text(key).strip(), key.read_text()
    keygen("-s", key, "-I", "someone", key.with_suffix(".pub"))
    pem = new_key(tmp_path, "-t", "ecdsa", "-m", "PEM")
    for given, cause in {
        private: "private key",
        f"{text}\n{private}": "private key",
        "".join(private.splitlines()[1:-1]): "private key",
        pem.read_text(): "private key",
        "PuTTY-User-Key-File-3: ssh-ed25519\nEncryption: none\n": "private key",
        public_text(new_key(tmp_path, "-t", "rsa", "-b", "1024")): "too weak: it has 1024 bits",
        wire_key("ssh-dss", b"\1", b"\1", b"\1", b"\1"): "DSA key, which is too weak",
        wire_key("ssh-ed25519", b"\1" + bytes(31)): "anybody can sign",
        wire_key(
            "ssh-ed25519", bytes.fromhex("c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a")
        ): "anybody",
        key.with_name("key-cert.pub").read_text(): "certificate",
        keygen("-e", "-m", "PKCS8", "-f", pem): "in PEM",
        f'from="10.0.0.1" {text}': "options",
        f"{text}\n{text}": "2 keys",
        f"{text[:40]}\n{text[40:]}": "several lines",
        text[:40]: "cut short",
        text.replace("ssh-ed25519", "ssh-rsa"): "damaged",
        "": "not an SSH public key",
    }.items():
        with pytest.raises(InvalidRequest, match=cause):
            ssh_keys.parse(given)


def test_a_private_key_is_neither_stored_nor_logged(cluster, tmp_path):
    token, private = cluster.client.create_token(["*"], "read"), new_key(tmp_path).read_text()
    status, answer = cluster.request("POST", f"/tokens/{token.id}/keys", {"public_key": private})
    assert status == 400 and "private key" in answer["error"]["message"]
    traces = json.dumps([answer, cluster.api("GET", "/audit")]) + cluster.router.log_text()
    assert "add_key" in traces and not any(line in traces for line in private.splitlines()[1:-1])


def test_a_key_has_one_token(cluster, tmp_path):
    one, other = (cluster.client.keys(cluster.client.create_token(["*"], "read").id) for _ in range(2))
    added = one.add(text := public_text(new_key(tmp_path)))
    assert one.add(text) == added and list(one.list()) == [added]
    assert added.fingerprint in next(each.subject for each in cluster.client.list_audit_records())
    with pytest.raises(Conflict, match=f"belongs to token {added.token_id}"):
        other.add(text)
    with pytest.raises(NotFound):
        other.remove(added.id)
    cluster.client.revoke_token(added.token_id)
    assert other.add(text).fingerprint == added.fingerprint


def test_the_commands(cluster, terminal, tmp_path):
    terminal.env |= {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}
    token, key = cluster.client.create_token(["*"], "read", name="Zoë"), new_key(tmp_path)
    (saved := tmp_path / "saved.pub").write_bytes(
        codecs.BOM_UTF16_LE + f"{public_text(key)}\r\n".encode("utf-16-le")
    )
    assert "private key" in terminal.refusal("token", "add-key", token.id, key, code=2)
    assert "tess@example.com" in terminal.run("token", "add-key", token.id, saved)
    (known_hosts := tmp_path / "known_hosts").write_text(terminal.run("known-hosts"))
    command = [*client_command(key, known_hosts), cluster.client.ssh().url]
    greeting = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL)
    assert greeting.returncode == 0 and greeting.stdout.decode().startswith("Hello, Zoë.")
    assert terminal.run("known-hosts", "--host", "git.example.com").startswith("git.example.com ssh-ed25519 ")
    (listed,) = terminal.json("token", "keys", token.id)
    terminal.run("token", "remove-key", token.id, listed["id"])
    assert b"Permission denied (publickey)" in subprocess.run(command, capture_output=True).stderr


@pytest.mark.parametrize(
    "options", [("-t", "ecdsa", "-b", "521"), ("-t", "rsa", "-b", "2048")], ids=["ecdsa", "rsa"]
)
def test_other_kinds_of_key_log_in(cluster, options):
    assert SshUser.of(cluster, key_options=options).run().stdout.startswith(b"Hello, token ")


def test_sha1_signatures_and_unknown_keys_do_not(cluster, user, tmp_path):
    rsa = SshUser.of(cluster, key_options=("-t", "rsa", "-b", "2048"))
    assert b"Permission denied" in rsa.run(options=["-oPubkeyAcceptedAlgorithms=ssh-rsa"]).stderr
    words = [str(new_key(tmp_path)) if each == str(user.key) else each for each in user.words()]
    assert b"Permission denied (publickey)" in subprocess.run(words, capture_output=True).stderr
    wait_for(lambda: "route=ssh_login" in cluster.router.log_text(), "the refusal to be logged")


def test_a_key_that_is_only_offered_gives_nothing(cluster, tmp_path):
    admin, reader = (
        SshUser.of(cluster, "admin", name="the admin"),
        SshUser.of(cluster, "read", name="a reader"),
    )
    (borrowed := tmp_path / "borrowed.pub").write_text(public_text(admin.key))
    done = subprocess.run(["ssh", "-v", "-i", borrowed, *reader.words()[1:]], capture_output=True)
    assert done.stderr.count(b"Server accepts key") == 2 and done.stdout.startswith(b"Hello, a reader.")


def test_a_shared_connection_outlives_no_revocation(cluster, tmp_path_factory):
    user, repo = SshUser.of(cluster), cluster.create()
    shared = [f"-oControlPath={tmp_path_factory.mktemp('c') / 's'}"]
    with user.start(options=[*shared, "-M", "-N"]) as master:
        try:
            wait_for(lambda: user.run(options=[*shared, "-O", "check"]).returncode == 0, "the connection")
            assert user.run(options=shared).returncode == 0
            cluster.client.revoke_token(user.token.id)
            assert b"its token revoked" in user.run(f"git-upload-pack {repo.path}", options=shared).stdout
            master.wait(30)
        finally:
            master.terminate()


def test_a_push_that_is_held_back_outlives_no_revocation(cluster, work):
    user, repo, tip = SshUser.of(cluster), cluster.create(), work.commit()
    with user.start(f"git-receive-pack {repo.path}") as ssh:
        read_section(ssh.stdout)
        cluster.client.keys(user.token.id).remove(user.key_id)
        report, _ = ssh.communicate(push_body([(ZERO, tip, "refs/heads/main")], pack_of(work, tip)), 30)
    assert b"ng refs/heads/main the SSH key has been removed" in report
    assert repo.refs() == {}


def test_a_key_expires_with_its_token(cluster):
    user = SshUser.of(cluster, expires_at=datetime.now(UTC) + timedelta(days=1))
    assert user.run().returncode == 0
    cluster.sql("UPDATE tokens SET expires_at = now() WHERE token_id = $1", user.token.id)
    wait_for(lambda: b"Permission denied" in user.run().stderr, "the key to be refused")


def test_an_lfs_token_is_for_one_operation_on_one_repository_while_the_key_lasts(cluster):
    user, repo, other = SshUser.of(cluster), cluster.create(), cluster.create()
    answer = json.loads(user.run(f"git-lfs-authenticate {repo.path}.git download").stdout)
    assert answer["href"] == f"{repo.anonymous_url}/info/lfs" and 0 < answer["expires_in"] <= 900
    token = answer["header"]["Authorization"].removeprefix("Bearer ")

    def status(where, operation, token=token):
        body = {"operation": operation, "objects": [{"oid": oid_of(b"a"), "size": 1}]}
        return Lfs(where, token).request("POST", "objects/batch", body).status

    assert [status(repo, "download"), status(repo, "upload"), status(other, "download")] == [200, 403, 404]
    assert status(repo, "download", token[:-1] + "10"[token.endswith("1")]) == 401
    assert cluster.request("GET", repo.route, token=token)[0] == 401
    cluster.client.keys(user.token.id).remove(user.key_id)
    assert status(repo, "download") == 401
