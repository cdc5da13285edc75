"""The Compose file, brought up as a user would."""

import functools
import json
import os
import re
import shutil
import subprocess
import uuid
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import yaml

from millpond.client.client import Client
from millpond.cluster.errors import MillpondError
from tests.harness.git import git
from tests.harness.images import ensure_images, unavailable
from tests.harness.lfs import LfsWork
from tests.harness.ssh import SshUser
from tests.harness.waiting import wait_for

# The first test on a machine also builds the images.
pytestmark = pytest.mark.timeout(900)

FILE = Path(__file__).parents[2] / "deploy/compose.yaml"
ROUTERS = ["router-1", "router-2"]
NODES = ["node-1", "node-2", "node-3"]
SERVICES = ["postgres", *ROUTERS, *NODES]


def run(*words, env=None):
    result = subprocess.run(
        words, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, f"{words} failed:\n{result.stdout}{result.stderr}"
    return result.stdout.strip()


def compose_program():
    if subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0:
        return ["docker", "compose"]
    if not shutil.which("docker-compose"):
        unavailable("neither `docker compose` nor docker-compose is installed")
    return ["docker-compose"]


class Project:
    def __init__(self, program, images, ports):
        self._name = f"millpond-test-{uuid.uuid4().hex[:8]}"
        self._words = [*program, "--file", FILE, "--project-name", self._name]
        self._ports = {router: ports.claim() for router in ROUTERS}
        self._environment = os.environ | {
            "MILLPOND_IMAGE": images.millpond,
            "MILLPOND_POSTGRES_IMAGE": images.postgres,
            "MILLPOND_BIND": "",
            "MILLPOND_HTTPS_CERT": "",
            "MILLPOND_PORT_1": str(self._ports["router-1"]),
            "MILLPOND_PORT_2": str(self._ports["router-2"]),
            "MILLPOND_SSH_PORT_1": str(ports.claim()),
            "MILLPOND_SSH_PORT_2": str(ports.claim()),
        }

    def compose(self, *words, **variables):
        return run(*self._words, *words, env=self._environment | variables)

    def container(self, service):
        labels = {"project": self._name, "service": service}
        filters = [f"--filter=label=com.docker.compose.{key}={value}" for key, value in labels.items()]
        return run("docker", "ps", "--all", "--quiet", *filters)

    def inspect(self, service):
        return json.loads(run("docker", "inspect", self.container(service)))[0]

    def shell(self, service, script):
        return run("docker", "exec", self.container(service), "sh", "-ec", script)

    def token(self):
        return self.shell("router-1", "cat /secrets/admin/token")

    @functools.cached_property
    def _first_token(self):
        return self.token()

    def client(self, router):
        return Client(f"http://127.0.0.1:{self._ports[router]}", self._first_token)

    def remote(self, router, path):
        return f"http://admin:{self._first_token}@127.0.0.1:{self._ports[router]}/{path}.git"

    def wait_until_ready(self):
        for router in ROUTERS:
            client = self.client(router)
            wait_for(lambda client=client: is_ready(client), f"{router} to be ready", timeout=120)


def is_ready(client):
    try:
        return client.is_ready()
    except MillpondError:
        return False


@pytest.fixture(scope="module")
def project(docker, ports):
    project = Project(compose_program(), ensure_images(), ports)
    try:
        project.compose("up", "--detach", "--no-build")
        project.wait_until_ready()
        yield project
    finally:
        try:
            print(project.compose("logs", "--no-color", "--tail", "40"))
        finally:
            project.compose("--profile", "five", "down", "--volumes", "--timeout", "1")


def test_what_is_pushed_through_one_router_is_forked_and_cloned_through_the_other(project, work, tmp_path):
    project.client("router-1").create_repository("acme/app")
    commit = work.commit()
    work.git("push", project.remote("router-1", "acme/app"), "main")
    project.client("router-2").fork_repository("acme/app", "me/app")
    git(tmp_path, "clone", project.remote("router-2", "me/app"), "clone")
    assert git(tmp_path / "clone", "rev-parse", "HEAD") == commit


def test_ssh_and_its_lfs_work_on_both_routers_under_one_host_key(project, tmp_path):
    one, other = map(project.client, ROUTERS)
    repo, work = one.create_repository("acme/art"), LfsWork.init(tmp_path / "work")
    user = SshUser(one, tmp_path, urlsplit(one.ssh().url).port)
    for name, client in (("a.bin", one), ("b.bin", other)):
        work.commit(name, data := os.urandom(1000))
        work.git("push", f"{client.ssh().url}/{repo.path}.git", "main", env=user.env)
        assert one.browser(repo.id).read(name, lfs=True) == data


@pytest.mark.parametrize("service", SERVICES)
def test_a_container_becomes_healthy_and_runs_nothing_as_root(project, service):
    wait_for(lambda: project.inspect(service)["State"]["Health"]["Status"] == "healthy", "health", timeout=90)
    listing = project.shell(service, "grep -hs -e ^Name: -e ^Uid: /proc/[0-9]*/status || true")
    found = re.findall(r"Name:\s*(.*)\nUid:(.*)", listing)
    # Docker's runtime enters as root for each health check, and gives that up before it runs anything.
    users = [(name, uids) for name, uids in found if not name.startswith("runc:")]
    assert users
    assert [name for name, uids in users if "0" in uids.split()] == []


def test_only_routers_are_published_and_only_on_loopback(project):
    published = {
        (service, binding["HostIp"])
        for service in SERVICES
        for bindings in project.inspect(service)["NetworkSettings"]["Ports"].values()
        for binding in bindings or ()
    }
    assert published == {(router, "127.0.0.1") for router in ROUTERS}


def test_secrets_are_in_private_files_and_nowhere_else(project):
    secrets = project.shell(
        "router-1", "cd /secrets; cat cluster/secret admin/token database/password"
    ).split()
    assert len(set(secrets)) == 3
    assert project.shell("router-1", "find /secrets -type f -perm /o=rwx") == ""
    assert project.shell("node-1", "find /secrets -type f | sort").split() == [
        "/secrets/cluster/secret",
        "/secrets/tls/ca.pem",
        "/secrets/tls/daemon.pem",
    ]
    keys = {project.shell(daemon, "tail -2 /secrets/tls/daemon.pem | head -1") for daemon in ROUTERS + NODES}
    assert len(keys) == 5
    secrets += keys
    visible = [project.compose("logs", "--no-color")]
    for service in SERVICES:
        visible += [json.dumps(project.inspect(service))]
        visible += [project.shell(service, "cat /proc/[0-9]*/cmdline || true")]
    assert not any(secret in text for secret in secrets for text in visible)


@pytest.mark.parametrize(("service", "peers"), [("router-1", 3), ("node-1", 2)])
def test_the_daemons_use_mutual_tls_and_the_doctor_is_content(project, service, peers):
    wait_for(lambda: len(list(project.client("router-1").list_storages())) == 3, "three nodes")
    findings = json.loads(project.shell(service, f"millpond doctor {service.partition('-')[0]} --json"))
    called = [each["message"] for each in findings if each["check"] == "peers"]
    assert len(called) >= peers
    assert all("https://" in message and "takes this daemon's calls" in message for message in called)


def test_secrets_and_repositories_outlive_the_containers(project, work):
    token, commit = project.token(), work.commit()
    project.client("router-1").create_repository("acme/kept")
    work.git("push", project.remote("router-1", "acme/kept"), "main")
    project.compose("stop")
    assert {project.inspect(service)["State"]["ExitCode"] for service in SERVICES} == {0}
    project.compose("down")
    project.compose("up", "--detach", "--no-build")
    project.wait_until_ready()
    assert project.token() == token
    assert work.git("ls-remote", project.remote("router-2", "acme/kept"), "main").split()[0] == commit


def test_the_profile_adds_two_nodes(project):
    client = project.client("router-1")

    def names():
        return {storage.name for storage in client.list_storages()}

    assert names() == set(NODES)
    project.compose("--profile", "five", "up", "--detach", "--no-build")
    wait_for(lambda: names() == {*NODES, "node-4", "node-5"}, "five nodes", timeout=90)


def test_a_variable_turns_tls_on_for_clients(project, tmp_path):
    (tmp_path / "ca.pem").write_text(project.shell("router-1", "cat /secrets/tls/ca.pem"))
    url = project.client("router-2").url.replace("http:", "https:")
    project.compose(
        "up", "--detach", "--no-build", "--no-deps", "router-2", MILLPOND_HTTPS_CERT="/secrets/tls/daemon.pem"
    )
    wait_for(lambda: is_ready(Client(url, ca_file=tmp_path / "ca.pem")), "router-2 to speak TLS", timeout=90)
    project.shell("router-2", "python3 /opt/millpond/health.py")


def test_the_databases_volume_suits_every_image_and_is_where_it_always_was():
    services = yaml.safe_load(FILE.read_text())["services"]
    postgres, preparation = services["postgres"], services["postgres-volume"]
    assert "postgres:/var/lib/postgresql/data" in postgres["volumes"]
    # The image of 18 has another PGDATA, and no folder here from which a new volume could take its owner.
    assert postgres["environment"]["PGDATA"] == "/var/lib/postgresql/data"
    assert (preparation["image"], preparation["volumes"]) == (postgres["image"], ["postgres:/run/postgresql"])
    assert postgres["depends_on"]["postgres-volume"] == {"condition": "service_completed_successfully"}


def test_the_manuals_restart_does_not_depend_on_a_new_image():
    manual = "\n".join(page.read_text() for page in FILE.parents[1].glob("docs/*.md"))
    restarts = re.findall(r"docker compose up [^`\n]*--no-deps[^`\n]*", manual)
    assert restarts
    assert [command for command in restarts if "--force-recreate" not in command] == []
