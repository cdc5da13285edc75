"""A client that pushes secrets and purges them, and the search for their bytes on the nodes' disks."""

from collections import defaultdict
from dataclasses import dataclass, field

from tests.chaos import commits
from tests.chaos.clients import REFS, route_of
from tests.chaos.containers import DATA_DIR, at_once
from tests.chaos.history import OK

_WAITING = 2
"""One of this many secrets is purged, so that forks, moves and repacks have had time to copy some."""
_SIZES = (1000, 1000, 140 * 1024)
_IN_TRASH = " (in the trash)"
_OUT_OF_USE = (f"{DATA_DIR}/fenced/", f"{DATA_DIR}/diverged/")


@dataclass(eq=False)
class Secret:
    """Zlib stores random bytes as they are, so a part of them can be found in any pack or journal."""

    content: bytes = field(repr=False)
    repository: str
    """Where it is purged next."""
    was_stored: bool = False
    """A purge found it, so no prune had come first."""
    not_reached: list = field(default_factory=list)
    """From the result of its last purge."""

    @property
    def blob(self):
        return commits.id_of(b"blob", self.content)

    @property
    def part(self):
        return self.content[100:132].hex()

    def places(self, kind):
        return [each["name"] for each in self.not_reached if each["kind"] == kind]

    def may_stay_in(self, node, path, *, has_returned):
        """A node that was offline has to clean up when it returns, except in folders that it has given up."""
        if node.name in self.places("offline_storage") and (not has_returned or path.startswith(_OUT_OF_USE)):
            return True
        folders = (name.rpartition(" on ") for name in self.places("fenced_folder"))
        return any(name == node.name and path.startswith(f"{folder}/") for folder, _, name in folders)


def copies_of(cluster, secrets):
    """For each secret, the nodes and paths of the files that have its bytes."""
    by_part, copies = {secret.part: secret for secret in secrets}, defaultdict(list)
    found = at_once(lambda node: node.files_with(by_part), cluster.nodes)
    for node, files in zip(cluster.nodes, found, strict=True):
        for part, path in files:
            copies[by_part[part]].append((node, path))
    return copies


def leftovers(cluster, secrets, *, has_returned):
    """The copies that the results of the purges do not account for."""
    return [
        f"{path} on {node} has the purged blob {secret.blob} of {secret}"
        for secret, copies in copies_of(cluster, secrets).items()
        for node, path in copies
        if not secret.may_stay_in(node, path, has_returned=has_returned)
    ]


class Purges:
    """Does as an operator would: rewrites the refs that a refusal names, and follows a result's advice."""

    def __init__(self, cluster, workload):
        self._cluster, self._workload = cluster, workload
        self._waiting = []
        self.purged = []
        """The secrets of which, by the last result, no repository has a copy."""
        self.findings = []

    def act(self, random, finish):
        if len(self._waiting) < _WAITING:
            repository = random.choice(self._workload.lasting + self._workload.repositories)
            secret = Secret(random.randbytes(random.choice(_SIZES)), repository)
            if self.push(random, secret):
                self._waiting.append(secret)
        elif self._purge(random, secret := random.choice(self._waiting), finish):
            self._waiting.remove(secret)
            self.purged.append(secret)
            self.findings += leftovers(self._cluster, [secret], has_returned=False)
            if self.push(random, secret):
                self.findings.append(f"the purged blob {secret.blob} was pushed again to {secret.repository}")

    def push(self, random, secret):
        """Whether a commit with it was acknowledged."""
        return self._commit(random, secret.repository, {random.choice(REFS): secret.content}, forced=False)

    def _purge(self, random, secret, finish):
        """Whether nothing is left to do."""
        workload, is_private = self._workload, secret.repository in self._workload.private

        def purge(**options):
            route, body = f"{route_of(secret.repository)}/purge", {"objects": [secret.blob], **options}
            router = random.choice(workload.routers)
            return workload.admin.call(router, "purge", secret.repository, "POST", route, body, finish=finish)

        call = purge()
        if holders := call.answer.get("holders"):
            for holder in holders:
                contents = {ref: random.randbytes(200) for ref in holder["refs"]}
                self._commit(random, holder["path"], contents, forced=True)
            call = purge()
        secret.was_stored |= call.outcome == OK
        # A prune has come first, which leaves the bytes in journals and caches. Or the repository is deleted.
        if _is_not_found(call) and _is_not_found(call := purge(allow_unknown=True)):
            secret.repository = workload.lasting[is_private]
        if call.outcome != OK:
            return False

        secret.not_reached = call.answer["not_reached"]
        is_incomplete = any("purge again" in each["detail"] for each in secret.not_reached)
        if trashed := [name for name in secret.places("repository") if name.endswith(_IN_TRASH)]:
            self._empty_trash(random, {name.removesuffix(_IN_TRASH) for name in trashed})
            return False
        if outside := secret.places("repository"):
            # Nothing here takes a private fork out of its family, whichever sets its relatives are moved to.
            if is_private and not is_incomplete:
                self.findings.append(f"a purge left out the relatives {outside}: {call} {call.answer}")
            secret.repository = outside[0]
        return not (outside or is_incomplete or secret.places("old_copy"))

    def _empty_trash(self, random, paths):
        admin, router = self._workload.admin, random.choice(self._workload.routers)
        for item in (admin.get(router, "/trash?limit=1000") or {"items": []})["items"]:
            if item["path"] in paths:
                admin.call(router, "delete", item["path"], "DELETE", f"/trash/{item['id']}")

    def _commit(self, random, repository, contents, *, forced):
        raw, router = self._workload.raw, random.choice(self._workload.routers)
        read = raw.read(router, repository)
        if read.outcome != OK:
            return False
        old, new, objects = {ref: read.saw[ref] for ref in contents}, {}, []
        for ref, content in contents.items():
            new[ref], made = commits.new_commit(content, None if forced else old[ref])
            objects += made
        return raw.push(router, repository, old, new, objects).outcome == OK


def _is_not_found(call):
    return call.answer.get("error", {}).get("code") == "not_found"
