"""The cluster secret changes while the cluster serves."""

import asyncio
import shutil
import stat

from millpond.cluster.rpc import calls
from millpond.cluster.rpc.client import RpcClient, Unreachable
from millpond.cluster.rpc.messages import Nothing
from millpond.cluster.security.secret import SecretFile
from tests.harness.load import Pushers
from tests.harness.waiting import wait_for


def takes(node, secret):
    async def call():
        rpc = RpcClient(secret.encode())
        try:
            return bool(await rpc.call(node.url, node.storage_id, calls.STATUS, Nothing(), 10))
        except Unreachable:
            return False
        finally:
            await rpc.close()

    return asyncio.run(call())


def test_the_secret_is_rotated_under_pushes_with_daemons_a_step_apart(new_cluster, terminal, tmp_path):
    master, early = tmp_path / "master", tmp_path / "early"
    terminal.run("secret", "create", master)
    old = SecretFile.read(master).current
    late = shutil.copy(master, tmp_path / "late")
    shutil.copy(master, early)
    cluster = new_cluster(
        2, {"cluster_secret_file": late}, {"cluster_secret_file": early, "replication_factor": 3}
    )
    cluster.add_node(cluster_secret_file=early)
    cluster.wait_until_ready()
    halves = {early: [cluster.router, cluster.nodes[2]], late: cluster.nodes[:2]}
    repo = cluster.create()

    def steps_taken(daemons):
        return min(daemon.log_text().count("took up the new cluster secret") for daemon in daemons)

    def links_made():
        return min(node.log_text().count("peer connected") for node in cluster.nodes)

    with Pushers([repo], tmp_path, count=1) as pushers:
        pushers.wait_for_more(3)
        links = links_made()
        for number, step in enumerate(["add", "promote", "retire"], 1):
            terminal.run("secret", step, master)
            for file, daemons in halves.items():
                shutil.copy(master, file)
                wait_for(
                    lambda daemons=daemons, n=number: steps_taken(daemons) == n, f"`{step}` to take effect"
                )
                pushers.wait_for_more(3)
                if (step, file) == ("add", early):
                    said = terminal.try_run("doctor", "--config", cluster.router.config).stdout
                    assert said.count("does not take the next secret") == 2
        wait_for(lambda: links_made() >= links + 2, "the links of the old secret to be made again")
        pushers.wait_for_more(3)

    assert not pushers.failures
    pushers.assert_nothing_lost(tmp_path)
    repo.fsck()
    assert "storage is offline" not in cluster.router.log_text()
    new = SecretFile.read(master).current
    assert [(takes(node, old), takes(node, new)) for node in cluster.nodes] == [(False, True)] * 3


def test_a_step_can_be_repeated_but_not_skipped(terminal):
    file, old = terminal.home / "secret", "a secret that openssl wrote\non two lines"
    file.write_text(f"{old}\n")
    file.chmod(0o644)
    assert "secret add" in terminal.refusal("secret", "promote", file, code=5)
    terminal.run("secret", "add", file)
    new = SecretFile.read(file).next
    terminal.run("secret", "add", file)
    assert SecretFile.read(file) == SecretFile(old, next=new)
    assert "secret promote" in terminal.refusal("secret", "retire", file, code=5)
    for _ in range(2):
        terminal.run("secret", "promote", file)
        assert SecretFile.read(file) == SecretFile(new, previous=old)
    assert "secret retire" in terminal.refusal("secret", "add", file, code=5)
    assert stat.S_IMODE(file.stat().st_mode) == 0o640
