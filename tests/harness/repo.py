"""A repository on a test cluster, as its users see it and as it lies on disk."""

import tempfile
from pathlib import Path

from millpond.node.git.fsck import ACCEPTABLE
from tests.harness.git import Work, git, parse_refs, try_git
from tests.harness.waiting import wait_for


def _positions(replicas):
    return {(each["generation"], each["pool"] and each["pool"]["generation"]) for each in replicas}


class Repo:
    def __init__(self, cluster, answer):
        self.cluster = cluster
        self.id, self.path, self.object_format = answer["id"], answer["path"], answer["object_format"]

    def __repr__(self):
        return f"<Repo {self.id} {self.path}>"

    @property
    def anonymous_url(self):
        return self.cluster.client.git_url(self.path)

    @property
    def url(self):
        return self.anonymous_url.replace("://", f"://admin:{self.cluster.token}@", 1)

    @property
    def route(self):
        return f"/repositories/{self.id}"

    def info(self):
        return self.cluster.api("GET", self.route)

    def refs(self):
        """{name: object id}, without HEAD and without peeled tags."""
        return parse_refs(git(self.cluster.scratch, "ls-remote", "--refs", self.url))

    def fork(self, path=None, **fields):
        body = {"path": path or self.cluster.unused_path(), **fields}
        return Repo(self.cluster, self.cluster.api("POST", f"{self.route}/forks", body))

    def update(self, **fields):
        answer = self.cluster.api("PATCH", self.route, fields)
        self.path = answer["path"]
        return answer

    def delete(self):
        """For good."""
        self.cluster.api("DELETE", f"{self.route}?permanent=true")

    def trash(self):
        self.cluster.api("DELETE", self.route)

    def join(self, member, role="read-only"):
        return self.cluster.api("PUT", f"{self.route}/network", {"member": member.path, "role": role})

    def set_role(self, role):
        return self.cluster.api("PUT", f"{self.route}/network", {"role": role})

    def leave(self):
        return self.cluster.api("DELETE", f"{self.route}/network")

    def network(self):
        return self.cluster.api("GET", f"{self.route}/network?limit=1000")

    def optimize(self, **options):
        """What it did, as `action`, or as `pool action`."""
        actions = self.cluster.api("POST", f"{self.route}/optimize", options)["actions"]
        return [("pool " if each["target"] == "pool" else "") + each["action"] for each in actions]

    def purge(self, *objects, **options):
        """The job's result, or a dry run's response."""
        return self.cluster.api("POST", f"{self.route}/purge", {"objects": objects, **options})

    def events(self, cursor="", limit=1000):
        """All that come after the cursor."""
        page = self.cluster.api("GET", f"{self.route}/events?limit={limit}&cursor={cursor}")
        return page["items"] + (self.events(page["next"], limit) if page["next"] else [])

    def sync(self, **fields):
        return self.cluster.api("POST", f"{self.route}/sync", fields)

    def hydrate(self):
        return self.cluster.api("POST", f"{self.route}/hydrate")

    def move(self, *nodes, **options):
        return self.cluster.finish(self.begin_move(*nodes, **options))["result"]

    def begin_move(self, *nodes, **options):
        return self.cluster.begin(
            f"{self.route}/move", {"storages": [node.name for node in nodes], **options}
        )

    def nodes(self):
        return [self.cluster.node(name) for name in self.info()["storages"]]

    def clone(self, dest, *options):
        git(self.cluster.scratch, "clone", "--quiet", *options, self.url, Path(dest).absolute())
        return Work(dest)

    def replicas(self):
        return self.cluster.api("GET", f"{self.route}/replicas")["items"]

    def settle(self, timeout=30):
        """Wait until the replica on each running node is current, and return those replicas."""

        def settled():
            status, answer = self.cluster.request("GET", f"{self.route}/replicas")
            live = {node.name for node in self.cluster.nodes if node.running and not node.paused}
            replicas = [r for r in answer["items"] if r["storage"] in live] if status == 200 else []
            return (
                len(_positions(replicas)) == 1 and all(r["state"] == "current" for r in replicas) and replicas
            )

        try:
            return wait_for(settled, f"the replicas of {self.path} to be current", timeout)
        except AssertionError as error:
            error.add_note(str(self.cluster.request("GET", f"{self.route}/replicas")))
            raise

    def directories(self):
        """Of the replicas on running nodes, once they are current."""
        return {replica["storage"]: self._directory(replica) for replica in self.settle()}

    def can_fetch(self, oid):
        with tempfile.TemporaryDirectory(dir=self.cluster.scratch) as empty:
            git(empty, "init", "--quiet", "--bare", f"--object-format={self.object_format}")
            fetch = try_git(empty, "-c", "protocol.version=2", "fetch", "--no-tags", self.url, oid)
        if fetch.returncode != 0:
            # An outage must not pass for a kept secret.
            assert b"not our ref" in fetch.stderr, fetch.stderr.decode(errors="replace")
        return fetch.returncode == 0

    def fsck(self, *faults):
        """Stock git finds no fault in any replica but these, and all hold the same HEAD, refs and packs."""

        def checked():
            replicas = self.settle()
            try:
                self._compare(replicas, faults)
            except AssertionError:
                # Housekeeping takes packs away from under git. Anything else is a finding.
                if _positions(self.settle()) == _positions(replicas):
                    raise
                return False
            return True

        wait_for(checked, f"{self.path} to hold still")

    def _compare(self, replicas, faults):
        seen = {}
        for replica in replicas:
            directory = self._directory(replica)
            # The replica's own config only warns of these.
            options = [word for each in {*ACCEPTABLE} - {*faults} for word in ("-c", f"fsck.{each}=error")]
            git(directory, *options, "--git-dir=.", "fsck", "--full", "--no-dangling")
            seen[replica["storage"]] = {
                "checksum": replica["checksum"],
                "packs": sorted(path.name for path in (directory / "objects/pack").iterdir()),
                "head": git(directory, "--git-dir=.", "symbolic-ref", "HEAD"),
                "refs": git(directory, "--git-dir=.", "for-each-ref", "--format=%(objectname) %(refname)"),
            }
        first, *others = seen.values()
        assert all(other == first for other in others), f"the replicas of {self.path} differ: {seen}"

    def _directory(self, replica):
        return self.cluster.node(replica["storage"]).data_dir / replica["relative_path"]
