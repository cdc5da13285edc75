"""`millpond doctor` finds what is wrong, and says what to do."""

import json
from datetime import timedelta

import pytest

from millpond.cli.doctor.findings import Findings
from millpond.cli.doctor.machine import check_git
from millpond.cli.doctor.run import check_daemon
from millpond.cluster.errors import StartupError
from millpond.router.access.credentials import AdminToken
from tests.harness.certificates import YEAR, Certificates
from tests.harness.database import sql

# Python would take the C locale for UTF-8, unless told not to.
ASCII = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


@pytest.fixture
def complaints(cluster, monkeypatch):
    """About a daemon of the shared cluster, were some of its settings different."""

    def complaints(daemon, **settings):
        with monkeypatch.context() as patch:
            for key, value in settings.items():
                patch.setenv(f"MILLPOND_{daemon.role}_{key}".upper(), str(value))
            found = [each for each in check_daemon(daemon.config) if each.level != "ok"]
        return "\n".join(f"{each.level} {each.check}: {each.message} => {each.fix}" for each in found)

    return complaints


def test_a_sound_daemon_passes_every_check(cluster, terminal):
    cluster.create()
    for daemon, own in ((cluster.router, "database"), (cluster.nodes[0], "git")):
        findings = terminal.json("doctor", "--config", daemon.config)
        assert {each["level"] for each in findings} == {"ok"}
        assert {each["check"] for each in findings} == {"config", "certificates", "disk", "peers", own}
        assert sum(each["check"] == "peers" for each in findings) == 3


def test_a_problem_comes_with_its_fix_and_fails_the_command(cluster, terminal):
    env = {"MILLPOND_NODE_GIT": "/absent/git"}
    result = terminal.try_run("doctor", "--config", cluster.nodes[0].config, env=env)
    assert (result.returncode, result.stderr) == (1, "millpond: found 1 problem\n")
    assert "fix: install git" in result.stdout


def test_without_a_cluster_it_says_how_to_get_one(terminal):
    (finding,) = json.loads(terminal.try_run("doctor", "--json").stdout)
    assert "millpond up" in finding["fix"]


def test_faults_of_a_node(cluster, complaints, ports, tmp_path):
    node, secret = cluster.nodes[0], tmp_path / "secret"
    secret.write_text("the secret of another cluster")
    secret.chmod(0o644)
    said = complaints(node, cluster_secret_file=secret)
    assert f"=> chmod o= {secret}" in said
    assert "=> give both daemons the same cluster_secret_file" in said
    assert "the nearest is MILLPOND_NODE_ZONE" in complaints(node, zoen="a")
    assert "takes no new data => free some space" in complaints(node, min_free_space="900TiB")
    assert "problem disk: cannot write in" in complaints(node, data_dir=secret / "data")
    assert "=> start it" in complaints(node, routers=f"http://127.0.0.1:{ports.claim()}")


def test_faults_of_the_database(cluster, complaints, database_url):
    router, password = cluster.router, database_url.split(":")[2].partition("@")[0]
    said = complaints(router, database_url=database_url.replace(password, "hunter2"))
    assert "=> correct the user and password" in said
    assert "hunter2" not in said
    assert "createdb" in complaints(router, database_url=f"{database_url}_absent")
    assert "=> start more nodes" in complaints(router, replication_factor=5)

    assert complaints(router, database_url=database_url) == ""
    sql(database_url, "CREATE TABLE schema_migrations AS SELECT 9999 AS version")
    assert "=> upgrade this router" in complaints(router, database_url=database_url)


def test_faults_of_certificates(cluster, complaints, tmp_path):
    certificates = Certificates(tmp_path)
    inside, public = certificates.inside, certificates.public

    def of_node(file):
        settings = {"cluster_ca_file": inside.certificate, "cluster_cert_file": file}
        return complaints(cluster.nodes[0], **settings, allow_plain_http=True)

    assert "certificates" not in of_node(inside.file("visitor"))
    assert "expires soon" in of_node(inside.issue("a", ["127.0.0.1"], timedelta(days=3)))
    assert "expired on" in of_node(inside.issue("a", ["127.0.0.1"], timedelta(minutes=-1)))
    assert "not valid for '127.0.0.1'" in of_node(inside.issue("a", ["elsewhere"], YEAR))
    shown = public.issue("a", ["127.0.0.1"], YEAR)
    assert "unable to get local issuer" in of_node(shown)

    assert "would not trust" in complaints(cluster.router, tls_cert_file=shown)
    shown.write_text(shown.read_text() + inside.certificate.read_text())
    assert "is broken" in complaints(cluster.router, tls_cert_file=shown)

    misnamed = {
        "cluster_ca_file": inside.certificate,
        "cluster_cert_file": inside.issue("r", ["other"], YEAR),
    }
    assert "does not name 127.0.0.1" in complaints(cluster.router, **misnamed, cluster_listen="127.0.0.1:1")


def test_an_admin_token_that_is_missing_or_in_the_place_of_its_path(cluster, complaints, tmp_path):
    assert "would make a new admin token" in complaints(cluster.router, admin_token_file=tmp_path / "typo")
    mistake = tmp_path / f"mp_{'1' * 48}"
    assert "not its contents" in complaints(cluster.router, admin_token_file=mistake)
    with pytest.raises(StartupError, match="not its contents"):
        AdminToken.load(mistake)
    assert not mistake.exists()


@pytest.fixture
def node_file(tmp_path, ports):
    """Of a node that is not running, in a folder whose name is not ASCII."""
    folder = tmp_path / "größe"
    folder.mkdir()
    (folder / "secret").write_text("a cluster secret for tests")
    (folder / "secret").chmod(0o600)

    def node_file(more):
        (folder / "node.toml").write_text(
            f'name = "node-1"\nlisten = "127.0.0.1:{ports.claim()}"\nrouters = ["http://127.0.0.1:{ports.claim()}"]\n'
            f'data_dir = "data"\ncluster_secret_file = "secret"\n{more}\n',
            encoding="utf-8",
        )
        return folder / "node.toml"

    return node_file


@pytest.mark.parametrize(
    ("setting", "said"),
    [('"zöne" = "a"', r"'z\u00f6ne' is not a setting"), ('git = "/gït"', "cannot be a path in this locale")],
)
def test_an_ascii_locale_crashes_neither_the_doctor_nor_a_daemon(terminal, node_file, setting, said):
    file = node_file(setting)
    text = terminal.try_run("doctor", "--config", file, env=ASCII)
    assert text.stderr.startswith("millpond: found ")
    assert said in text.stdout
    findings = json.loads(terminal.try_run("doctor", "--json", "--config", file, env=ASCII).stdout)
    assert findings[0]["subject"] == str(file)
    assert "Traceback" not in terminal.refusal("node", "--config", file, code=1, env=ASCII)


def test_an_ascii_locale_spoils_neither_tables_nor_lines_of_json(admin, cluster, work):
    repo = cluster.create(default_branch="größe-🌊")
    work.commit()
    work.git("push", repo.url, "main:größe-🌊")
    assert r"gr\u00f6\u00dfe" in admin.run("repo", "show", repo.path, env=ASCII)
    assert admin.json("events", repo.path, env=ASCII)["ref"] == "refs/heads/größe-🌊"


@pytest.mark.parametrize(
    ("version", "verdict"),
    [
        ("2.55.GIT", "is new enough"),
        ("2.55", "is new enough"),
        ("2.55.0.rc1.7.g1234abc", "is new enough"),
        ("2.39.5 (Größe Git-154)", "is new enough"),
        ("2.39.GIT", "git 2.39.GIT is too old"),
    ],
)
def test_a_git_that_was_built_from_source_is_judged_by_its_version(tmp_path, version, verdict):
    git, findings = tmp_path / "git", Findings("node")
    git.write_text(f"#!/bin/sh\necho 'git version {version}'\n", encoding="latin-1")
    git.chmod(0o755)
    check_git(findings, str(git))
    assert verdict in findings.all[0].message
