"""`millpond cert`, and what a daemon makes of the files that it is given."""

import stat
from contextlib import suppress
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives import serialization

from millpond.cli.ca import CertificateAuthority, hosts_of, read_chain
from millpond.cluster.errors import Conflict, StartupError
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.security.tls import Tls, TlsFiles
from tests.harness.certificates import YEAR, Certificates
from tests.test_config import SAVED_AS


def test_certificates_are_made_added_and_renewed(terminal):
    assert "cert init" in terminal.refusal("cert", "issue", "node-1", code=4)
    terminal.run("cert", "init")
    assert "has a CA already" in terminal.refusal("cert", "init", code=5)
    terminal.run("cert", "issue", "node-1", "node-1.internal", "10.0.0.11", "--valid-for", "2d")
    assert "cert renew" in terminal.refusal("cert", "issue", "node-1", code=5)
    assert "leave out any port" in terminal.refusal("cert", "issue", "node-2", "10.0.0.12:8401", code=2)
    folder = terminal.home / "certs"
    (before,) = read_chain(folder / "node-1.pem")

    terminal.run("cert", "renew")
    (after,) = read_chain(folder / "node-1.pem")
    assert hosts_of(after) == ["node-1.internal", "10.0.0.11"]
    assert after.public_key() != before.public_key()
    assert after.not_valid_after_utc - before.not_valid_after_utc > timedelta(days=360)
    Tls(TlsFiles(folder / "node-1.pem", folder / "node-1.pem", folder / "ca.pem", "10.0.0.11"))
    assert [each["name"] for each in terminal.json("cert", "list")] == ["ca", "node-1"]
    modes = {file.name: stat.S_IMODE(file.stat().st_mode) for file in folder.iterdir()}
    assert modes == {"ca.pem": 0o644, "ca.key": 0o600, "node-1.pem": 0o600}


LAID_OUT = SAVED_AS | {
    "indented": lambda text: text.replace("\n", " \n    ").encode(),
    "one-line": lambda text: text.replace("\n", " ").encode(),
    "commented": lambda text: f"# émis par nous\n{text}".encode(),
}


@pytest.mark.parametrize("save", LAID_OUT.values(), ids=LAID_OUT)
def test_a_pem_file_reads_the_same_from_any_editor(tmp_path, save):
    inside = Certificates(tmp_path).inside
    own = inside.file("visitor")
    tls = Tls(TlsFiles(own, own, inside.certificate))
    for file in (own, inside.certificate):
        file.write_bytes(save(file.read_text()))
    assert not tls.reload()


def test_files_that_cannot_work_are_refused_with_the_reason(tmp_path):
    certificates = Certificates(tmp_path)
    inside, ca = certificates.inside, certificates.inside.certificate
    own, foreign = inside.file("visitor"), certificates.public.issue("other", ["other"], YEAR)
    expired = inside.issue("expired", ["expired"], timedelta(minutes=-1))
    locked, cut = tmp_path / "locked.key", tmp_path / "cut.pem"
    locked.write_bytes(
        serialization.load_pem_private_key(inside.key.read_bytes(), None).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(b"passphrase"),
        )
    )
    cut.write_text(ca.read_text() + ca.read_text()[:100])
    for files, complaint in [
        (TlsFiles(expired, expired, ca), "has expired"),
        (TlsFiles(foreign, foreign, ca), "unable to get local issuer"),
        (TlsFiles(own, own, ca, "node-9"), "not valid for 'node-9'"),
        (TlsFiles(own, foreign), "does not belong to"),
        (TlsFiles(own, locked), "has a passphrase"),
        (TlsFiles(ca, ca), "no BEGIN PRIVATE KEY"),
        (TlsFiles(inside.key, inside.key), "no BEGIN CERTIFICATE"),
        (TlsFiles(own, own, cut), "cut short"),
    ]:
        with pytest.raises(StartupError, match=complaint):
            Tls(files)


def test_a_cas_key_and_other_peoples_files_are_never_overwritten(tmp_path):
    authority, other = CertificateAuthority(tmp_path / "certs"), tmp_path / "other.pem"
    authority.create(YEAR)
    authority.issue("node-1", ["127.0.0.1"], YEAR)
    (authority.folder / "bundle.pem").write_bytes(authority.certificate.read_bytes())
    (authority.folder / "privkey.pem").write_bytes(authority.key.read_bytes())
    assert authority.names() == ["node-1"]
    key = authority.key.read_bytes()
    authority.certificate.rename(other)
    with pytest.raises(Conflict, match=r"ca\.pem; put that back"):
        authority.create(YEAR)
    assert authority.key.read_bytes() == key


def test_an_expired_certificate_does_not_replace_one_that_clients_accept(tmp_path):
    authority = CertificateAuthority(tmp_path)
    authority.create(YEAR)
    file = authority.issue("router", ["127.0.0.1"], YEAR)
    tls = Tls(TlsFiles(file, file))
    authority.renew("router", timedelta(minutes=-1))
    with pytest.raises(StartupError, match="has expired"):
        tls.reload()
    authority.renew("router", YEAR)
    assert tls.reload()


@pytest.mark.parametrize("current", ["mp_" + "1" * 48, "one that somebody chose by hand"])
def test_a_secret_file_that_is_cut_anywhere_never_changes_the_secret_in_use(tmp_path, current):
    file, secret, whole = tmp_path / "secret", ClusterSecret(), f"{current}\nnext: mp_{'2' * 48}\n"
    file.write_text(whole)
    secret.reload(file)
    known = set(secret.accepted)
    for length in range(len(whole)):
        file.write_text(whole[:length])
        with suppress(StartupError):
            secret.reload(file)
        assert secret.signing == current.encode()
        assert set(secret.accepted) <= known
