"""Each fault of TLS is named. The embedded PostgreSQL has no TLS, so PgBouncer speaks it."""

from datetime import timedelta

import pytest

from tests.database.steps import ask, refusal
from tests.harness.certificates import YEAR, Certificates


@pytest.fixture
def certificates(tmp_path):
    return Certificates(tmp_path)


@pytest.fixture
def secured(pooled, database_url, certificates):
    def secured(name="127.0.0.1", lifetime=YEAR, mode="require"):
        file = certificates.inside.issue("database", [name], lifetime)
        files = {"cert_file": file, "key_file": file, "ca_file": certificates.inside.certificate}
        return pooled(
            database_url, client_tls_sslmode=mode, **{f"client_tls_{k}": v for k, v in files.items()}
        )

    return secured


async def test_a_wrong_ca_a_wrong_name_and_an_old_certificate_are_named(secured, certificates):
    ours, other = certificates.inside.certificate, certificates.public.certificate
    sound, misnamed, old = secured(), secured(name="elsewhere"), secured(lifetime=timedelta(minutes=-1))
    assert await ask(f"{sound}?sslmode=verify-full&sslrootcert={ours}", "SELECT 1") == 1
    assert await ask(f"{misnamed}?sslmode=verify-ca&sslrootcert={ours}", "SELECT 1") == 1
    assert "not from a trusted CA" in await refusal(f"{sound}?sslmode=verify-full&sslrootcert={other}")
    assert "for another host name" in await refusal(f"{misnamed}?sslmode=verify-full&sslrootcert={ours}")
    assert "certificate has expired" in await refusal(f"{old}?sslmode=verify-full&sslrootcert={ours}")


async def test_the_systems_cas_can_be_used_but_only_with_the_host_name(secured, certificates, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(certificates.inside.certificate))
    assert await ask(f"{secured()}?sslrootcert=system", "SELECT 1") == 1
    misnamed = secured(name="elsewhere")
    assert "for another host name" in await refusal(f"{misnamed}?sslrootcert=system")
    assert "set sslmode=verify-full" in await refusal(f"{misnamed}?sslrootcert=system&sslmode=require")


async def test_a_clients_certificate_is_shown(secured, certificates):
    url = f"{secured(mode='verify-ca')}?sslmode=require"
    assert await ask(f"{url}&sslcert={certificates.inside.file('visitor')}", "SELECT 1") == 1


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("sslmode=require", "it does not offer TLS"),
        ("ssl=true", "it does not offer TLS"),
        ("requiressl=1", "it does not offer TLS"),
        ("sslmode=verify-full", "sslrootcert is not set"),
        ("sslmode=verify-ca&sslrootcert={absent}", "cannot read sslrootcert {absent}: no such file"),
        ("sslmode=verify-ca&sslrootcert={home}", "cannot read sslrootcert {home}: is a directory"),
        ("sslmode=verify-ca&sslrootcert={text}", "sslrootcert {text} has no certificate"),
        ("sslmode=verify-ca&sslrootcert={ca}&sslcrl={absent}", "cannot read sslcrl {absent}"),
        ("sslcert={absent}", "cannot read sslcert {absent}"),
        ("sslcert={ca}&sslkey={absent}", "cannot read sslkey {absent}"),
        ("sslcert={ca}&sslkey={text}", "sslcert {ca} is not a PEM certificate that fits sslkey"),
        ("ssl_min_protocol_version=TLSv9", "No such TLS version: TLSv9"),
    ],
)
async def test_a_fault_of_a_file_or_a_mode_is_named(
    database_server, certificates, tmp_path, monkeypatch, query, cause
):
    monkeypatch.setenv("HOME", str(tmp_path))
    files = {"home": tmp_path, "absent": tmp_path / "absent", "text": tmp_path / "text"}
    files["ca"] = certificates.inside.certificate
    files["text"].write_text("not PEM")
    assert cause.format(**files) in await refusal(f"{database_server.postgres.url()}?{query.format(**files)}")
