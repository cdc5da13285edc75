"""Times Git over SSH, alternately against one unreplicated copy behind OpenSSH and git-shell."""

import getpass
import os
import shlex
import shutil
import subprocess
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from benchmarks import clusters, histories
from benchmarks.baseline import Baseline
from benchmarks.table import compare, heading, in_turn, timed
from millpond.cli.local.ports import HOST, is_listening
from tests.harness import git as stock
from tests.harness.ssh import SshUser, new_key, public_text
from tests.harness.waiting import wait_for

PARTS = ("ssh",)
_CLIENTS = {
    "": "",
    ", same algorithms": " -oKexAlgorithms=curve25519-sha256 -oCiphers=aes128-gcm@openssh.com",
}
"""OpenSSH's own choice of key exchange can cost more than all the rest of a small command."""

git = partial(stock.git, timeout=None)


def run(folder, repository):
    (folder := folder / "ssh").mkdir()
    histories.clone_or_generate(repository, source := folder / "source.git", 30_000, 3600, 400)
    with clusters.running(folder / "millpond", ssh=True) as (cluster, ports):
        repo, user = cluster.create("bench/history"), SshUser.of(cluster)
        git(source, "push", "--quiet", "--mirror", repo.url)
        repo.update(default_branch=git(source, "symbolic-ref", "--short", "HEAD"))
        repo.optimize()
        with _openssh(folder, port := ports.claim(), user):
            plain = Baseline(folder, port).adopt("history", source)
            urls = user.url(repo), f"ssh://{getpass.getuser()}@{HOST}:{port}{plain}"
            git(folder, "clone", "--quiet", "--mirror", source, client := folder / "client.git")
            heading("over SSH", "runs", "Millpond: median / p99", "OpenSSH", "ratio", "target")
            for number, (variant, options) in enumerate(_CLIENTS.items()):
                env = {"GIT_SSH_COMMAND": user.env["GIT_SSH_COMMAND"] + options}
                _compare(cluster, client, urls, f"ssh-{number}", variant, partial(git, client, env=env))


def _compare(cluster, client, urls, branch, variant, run_git):
    commits = histories.add_commits(client, branch, 100)

    def clone(url, number):
        # A new generation, or Millpond would answer from its cache.
        run_git("push", "--quiet", url, f"HEAD:refs/heads/{branch}-{number}")
        clusters.wait_for_rest(cluster)
        took = timed(run_git, "clone", "--quiet", "--bare", url, copy := client.with_name("copy"))
        shutil.rmtree(copy)
        return took

    def push(url, number):
        return timed(run_git, "push", "--quiet", url, f"{commits[number + 1]}:refs/heads/{branch}")

    def list_refs(url, _):
        return timed(run_git, "ls-remote", url)

    for work, measure, rounds, target in (
        ("full clone, first time", clone, 5, 1.15),
        ("`ls-remote`", list_refs, 100, 1.0),
        ("push of one commit", push, 100, 1.0),
    ):
        clusters.wait_for_rest(cluster)
        times = in_turn(rounds, *(partial(measure, url) for url in urls))
        compare(work + variant, *times, at_most=None if variant else target)


@contextmanager
def _openssh(folder, port, user):
    if not (sshd := shutil.which("sshd", path=f"{os.environ.get('PATH', '')}:/usr/sbin")):
        raise SystemExit("the baseline needs sshd. On Debian: apt install openssh-server")
    if os.geteuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)
    host_key, git_shell = new_key(folder), Path(git(folder, "--exec-path"), "git-shell")
    with user.key.with_name("known_hosts").open("a") as known_hosts:
        known_hosts.write(f"* {public_text(host_key)}")
    settings = {
        "ListenAddress": f"{HOST}:{port}",
        "HostKey": host_key,
        "AuthorizedKeysFile": user.key.with_suffix(".pub"),
        "PidFile": "none",
        "StrictModes": "no",
        "PermitUserRC": "no",
        "PasswordAuthentication": "no",
        "KbdInteractiveAuthentication": "no",
        "DisableForwarding": "yes",
        "AcceptEnv": "GIT_PROTOCOL",
        # The account's own shell has to start git-shell. With SHLVL, bash reads no .bashrc first.
        "SetEnv": f"SHLVL=1 PATH={Path(stock.GIT).parent}:{os.defpath} GIT_CONFIG_GLOBAL={os.devnull}",
        "ForceCommand": f'exec {shlex.quote(str(git_shell))} -c "$SSH_ORIGINAL_COMMAND"',
    }
    (config := folder / "sshd_config").write_text(
        "".join(f"{name} {value}\n" for name, value in settings.items())
    )
    with subprocess.Popen([sshd, "-D", "-f", config, "-E", folder / "sshd.log"]) as server:
        try:
            wait_for(lambda: is_listening(port), "sshd")
            yield
        finally:
            server.terminate()
