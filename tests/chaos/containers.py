"""PostgreSQL, two routers and four nodes on a private Docker network.

Each daemon has a second container as its machine. That one holds the address, the firewall and the mounted
disk, so all three outlive the daemon's process.
"""

import json
import secrets
import shlex
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import asyncpg
import tomlkit
from testcontainers.core.config import testcontainers_config
from testcontainers.core.container import DockerContainer
from testcontainers.core.docker_client import DockerClient
from testcontainers.core.network import Network

from tests.harness.certificates import YEAR, Certificates
from tests.harness.database import sql
from tests.harness.waiting import wait_for

PORT, _CLUSTER_PORT = 8400, 8402
DATA_DIR = "/disk/node"

_ASIDE = "/disk/aside"
_LABEL = "millpond.chaos"
_DISK = {"type": "tmpfs", "device": "tmpfs", "o": "size=512m,mode=1777"}
_NODE_SETTINGS = {"checkpoint_entries": 40, "min_free_space": "4MiB", "housekeeping_delay": "20s"}
_SEARCH = """
import os, sys
for folder, _, names in os.walk(sys.argv[1]):
    for path in (os.path.join(folder, name) for name in names):
        try:
            with open(path, "rb") as file:
                data = file.read()
        except FileNotFoundError:
            continue
        for part in sys.argv[2:]:
            if bytes.fromhex(part) in data:
                print(part, path)
"""


def at_once(action, things):
    with ThreadPoolExecutor(8) as threads:
        return list(threads.map(action, things))


class Daemon:
    def __init__(self, name, machine, ca_file):
        """With TLS, `ca_file` is what a router's clients trust."""
        self.name, self.machine = name, machine
        machine.reload()
        (link,) = machine.attrs["NetworkSettings"]["Networks"].values()
        self.address = link["IPAddress"]
        self.url = f"{'https' if ca_file else 'http'}://{self.address}:{PORT}"
        self.ca_file, self.tls = ca_file, ca_file and ssl.create_default_context(cafile=ca_file)
        self.container = None

    def __repr__(self):
        return self.name

    def start(self):
        self.container.start()

    def signal(self, name):
        self.container.kill(name)

    def exit_code(self):
        return self.container.wait(timeout=60)["StatusCode"]

    def kill(self):
        self.signal("SIGKILL")
        self.exit_code()

    def log(self, since=None):
        return self.container.logs(since=since).decode(errors="replace")

    def run(self, script):
        """As the daemon's own user, with its git."""
        return _run(self.container, script)

    def storage_id(self):
        return json.loads(_run(self.machine, f"cat {DATA_DIR}/storage.json"))["id"]

    def files_with(self, parts):
        """Pairs of some bytes in hex and a file of the data directory that has them. The node may be down."""
        found = _run(self.machine, shlex.join(["python3", "-IS", "-c", _SEARCH, DATA_DIR, *parts]))
        return [line.split(" ", 1) for line in found.splitlines()]

    def stop_hearing(self, others):
        addresses = ", ".join(other.address for other in others)
        chain = f"type filter hook input priority 0; ip saddr {{ {addresses} }} drop;"
        _run(self.machine, f"echo 'table ip chaos {{ chain input {{ {chain} }}; }}' | nft -f -")

    def hear_all(self):
        _run(self.machine, "nft delete table ip chaos")

    def fill_disk(self):
        _run(self.machine, "cat /dev/zero 2>&1 >>/disk/filler | grep 'No space left'")

    def free_disk(self):
        _run(self.machine, "rm /disk/filler")

    def wipe_disk(self):
        _run(self.machine, f"rm -r {DATA_DIR}")

    def set_disk_aside(self):
        _run(self.machine, f"mv {DATA_DIR} {_ASIDE}")

    def copy_disk_aside(self):
        _run(self.machine, f"cp -a {DATA_DIR} {_ASIDE}")

    def put_disk_back(self):
        _run(self.machine, f"rm -r {DATA_DIR} && mv {_ASIDE} {DATA_DIR}")


def _run(container, script):
    # Not exec_run, which can lose the output of a quick command on a busy machine.
    command = ["docker", "exec", container.id, "sh", "-ec", script]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=120)
    output = done.stdout.decode(errors="replace")
    assert done.returncode == 0, f"{container.name} ran `{script}` and got {done.returncode}:\n{output}"
    return output


class DockerCluster:
    def __init__(self, images, folder, tls=False):
        self._images, self._folder, self._configs = images, folder, folder / "configs"
        self._id = f"millpond-chaos-{secrets.token_hex(4)}"
        self._docker = DockerClient().client
        self._password, self.token = secrets.token_hex(16), secrets.token_hex(16)
        self._certificates = Certificates(folder / "certificates") if tls else None
        self.daemons = []

    @contextmanager
    def running(self):
        # Its image cannot always be pulled, so the label does its job.
        testcontainers_config.ryuk_disabled = True
        with ExitStack() as stack:
            stack.callback(self._docker.close)
            options = {"internal": True, "labels": {_LABEL: self._id}}
            self._network = stack.enter_context(Network(docker_network_kw=options))
            stack.callback(self._remove_labelled)
            stack.callback(self._save_logs)
            self._start()
            yield self

    def node(self, name):
        return next(node for node in self.nodes if node.name == name)

    def wait_for_database(self):
        def answers():
            try:
                return sql(self._database_url, "SELECT 1")
            except (OSError, asyncpg.PostgresError):
                return False

        wait_for(answers, "PostgreSQL to answer", 90)

    def sql(self, query, *args):
        return sql(self._database_url, query, *args)

    def dump_database(self):
        self.postgres.run("pg_dump -U millpond -f /tmp/dump.sql millpond")

    def replace_database(self, *, from_dump):
        """With the dump or an empty one, under the routers' connections."""
        psql = "psql -q -U millpond -v ON_ERROR_STOP=1"
        script = [f"{psql} postgres -c 'CREATE DATABASE other'"]
        script += [f"{psql} other -f /tmp/dump.sql"] if from_dump else []
        swap = ["DROP DATABASE millpond WITH (FORCE)", "ALTER DATABASE other RENAME TO millpond"]
        script += [f"{psql} postgres -c '{swap[0]}' -c '{swap[1]}'"]
        self.postgres.run("\n".join(script))

    def _start(self):
        names = ["postgres", "router-1", "router-2", "node-1", "node-2", "node-3", "node-4"]
        self.daemons = at_once(self._new_machine, names)
        self.postgres, self.routers, self.nodes = self.daemons[0], self.daemons[1:3], self.daemons[3:]
        self._database_url = f"postgresql://millpond:{self._password}@{self.postgres.address}/millpond"
        self._write_configs()
        database = DockerContainer(self._images.postgres)
        for name, value in {"USER": "millpond", "DB": "millpond", "PASSWORD": self._password}.items():
            database.with_env(f"POSTGRES_{name}", value)
        self._launch(self.postgres, database)
        at_once(self._launch_millpond, self.nodes)
        self.wait_for_database()
        at_once(self._launch_millpond, self.routers)

    def _new_machine(self, name):
        machine = DockerContainer(self._images.base).with_command(["sleep", "infinity"])
        machine.with_name(f"{self._id}-{name}-machine").with_network(self._network)
        if name.startswith("node"):
            disk = f"{self._id}-{name}"
            self._docker.volumes.create(disk, driver_opts=_DISK, labels={_LABEL: self._id})
            machine.with_volume_mapping(disk, "/disk", "rw")
        machine.with_kwargs(labels={_LABEL: self._id}, cap_add=["NET_ADMIN"], user="root")
        ca_file = self._certificates and self._certificates.public.certificate
        return Daemon(name, machine.start().get_wrapped_container(), ca_file)

    def _launch_millpond(self, daemon):
        role = daemon.name.partition("-")[0]
        container = DockerContainer(self._images.millpond)
        container.with_command([role, "--config", f"/configs/{daemon.name}.toml"])
        container.with_volume_mapping(str(self._configs), "/configs", "ro")
        if role == "node":
            container.with_volume_mapping(f"{self._id}-{daemon.name}", "/disk", "rw")
        self._launch(daemon, container)

    def _launch(self, daemon, container):
        container.with_name(f"{self._id}-{daemon.name}").with_kwargs(
            labels={_LABEL: self._id},
            network_mode=f"container:{daemon.machine.id}",
            # Each probe would start a process, and the cores are needed for the clients.
            healthcheck={"test": ["NONE"]},
        )
        daemon.container = container.start().get_wrapped_container()

    def _write_configs(self):
        shared = {"listen": f"0.0.0.0:{PORT}", "cluster_secret_file": "cluster-secret"}
        files = {"cluster-secret": secrets.token_hex(16), "admin-token": self.token}
        routers = [
            f"https://{each.address}:{_CLUSTER_PORT}" if each.tls else each.url for each in self.routers
        ]
        for daemon in [*self.routers, *self.nodes]:
            if daemon in self.routers:
                own = {"database_url": self._database_url, "admin_token_file": "admin-token"}
            else:
                own = {"name": daemon.name, "data_dir": DATA_DIR, "advertise_url": daemon.url}
                own |= {"routers": routers, **_NODE_SETTINGS}
            own |= self._secure(daemon, files) if daemon.tls else {"allow_plain_http": True}
            files[f"{daemon.name}.toml"] = tomlkit.dumps(shared | own)
        # The daemons run as another user, whatever the umask here.
        self._configs.mkdir()
        self._configs.chmod(0o755)
        for name, text in files.items():
            (self._configs / name).write_text(text)
            (self._configs / name).chmod(0o644)

    def _secure(self, daemon, files):
        """The settings for TLS on every link. It adds the files that they name."""
        inside, public, name = self._certificates.inside, self._certificates.public, daemon.name
        files["ca.pem"] = inside.certificate.read_text()
        files[f"{name}.pem"] = inside.issue(name, [daemon.address], YEAR).read_text()
        settings = {"cluster_ca_file": "ca.pem", "cluster_cert_file": f"{name}.pem"}
        if daemon in self.routers:
            files[f"{name}-public.pem"] = public.issue(name, [daemon.address], YEAR).read_text()
            settings |= {"tls_cert_file": f"{name}-public.pem", "cluster_listen": f"0.0.0.0:{_CLUSTER_PORT}"}
        return settings

    def _save_logs(self):
        for daemon in self.daemons:
            if daemon.container:
                (self._folder / f"{daemon}.log").write_text(daemon.log())

    def _remove_labelled(self):
        ours = {"label": f"{_LABEL}={self._id}"}
        containers = self._docker.containers.list(all=True, filters=ours)
        at_once(lambda container: container.remove(force=True, v=True), containers)
        at_once(lambda volume: volume.remove(), self._docker.volumes.list(filters=ours))
