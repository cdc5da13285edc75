"""Every way in which a ref can be changed, behind one method."""

import os
from concurrent.futures import ThreadPoolExecutor

from millpond.client import Client
from millpond.cluster.errors import Forbidden
from millpond.tools.importing import import_tree
from tests.harness.git import Work
from tests.harness.repo import Repo
from tests.harness.ssh import SshUser
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct

MAIN = "refs/heads/main"


class Way:
    """`repo` and `work` begin with the same main branch. The caller has `write`, as far as `refs` allows."""

    def __init__(self, cluster, folder, new_origin, refs=None):
        self.cluster, self.folder, self._new_origin, self._refs = cluster, folder, new_origin, refs
        self.work = self._working_copy()
        self.work.commit("README")
        self.repo = self._repository()
        self.token = cluster.client.create_token(["*"], "write", refs=refs).token
        self.url = self.repo.anonymous_url.replace("://", f"://someone:{self.token}@")

    def _working_copy(self):
        return Work.init(self.folder / "work")

    def _repository(self):
        repo = self.cluster.create(visibility="public")
        self.work.git("push", repo.url, "main")
        return repo

    def refusal(self, ref=MAIN):
        """Point the ref at the working copy's HEAD. Return what the user is told, if that is refused."""
        tip = self.work.git("rev-parse", "HEAD")
        told = self._send(ref, tip)
        assert (self.repo.refs().get(ref) == tip) == (told is None), told
        return told

    def _push(self, ref, url, env=None):
        done = self.work.try_git("push", url, f"HEAD:{ref}", env=env)
        return done.stderr.decode() if done.returncode else None


class Http(Way):
    def _send(self, ref, tip):
        return self._push(ref, self.url)


class Ssh(Way):
    def _send(self, ref, tip):
        user = SshUser.of(self.cluster, refs=self._refs)
        return self._push(ref, user.url(self.repo), user.env)


class Joined(Way):
    """Another small push is under way at the same time, and must get in."""

    def _send(self, ref, tip):
        other = self.repo.clone(self.folder / os.urandom(4).hex())
        other.git("commit", "--allow-empty", "--message=fix: another")
        branch = f"HEAD:refs/heads/topic/{os.urandom(4).hex()}"
        with self.cluster.failpoint("push-checked") as failpoint, ThreadPoolExecutor(2) as threads:
            theirs = threads.submit(other.git, "push", self.repo.url, branch)
            failpoint.wait_reached()
            before = Direct(self.cluster, leader := self.cluster.leader_of(self.repo)).status().load.pushes
            ours = threads.submit(self._push, ref, self.url)
            wait_for(lambda: Direct(self.cluster, leader).status().load.pushes > before, "both pushes")
            failpoint.open()
        theirs.result()
        return ours.result()


class _Api(Way):
    def _send(self, ref, tip):
        try:
            self._call(Client(self.cluster.url, self.token).editor(self.repo.id), ref, tip)
        except Forbidden as error:
            return str(error)
        return None


class RefUpdate(_Api):
    """To a commit that is in the pool, and that no ref of the repository reaches."""

    def _repository(self):
        self._upstream = super()._repository()
        return self._upstream.fork()

    def _call(self, editor, ref, tip):
        self.work.git("push", self._upstream.url, f"HEAD:refs/heads/{tip}")
        self._upstream.optimize()
        assert self.repo.can_fetch(tip)
        editor.update_refs([(ref, self.repo.refs().get(ref), tip)])


class Merge(_Api):
    """From a fork. A new ref begins at main."""

    def _call(self, editor, ref, tip):
        if ref not in (refs := self.repo.refs()):
            editor.update_refs([(ref, None, refs[MAIN])])
        fork = self.repo.fork()
        self.work.git("push", fork.url, "HEAD:refs/heads/wanted")
        editor.merge(ref, "wanted", source_repository=fork.id, strategy="fast-forward-only")


class Sync(Way):
    def _working_copy(self):
        self._origin = self._new_origin()
        return self._origin.work

    def _repository(self):
        return self.cluster.import_from(self._origin, sync_interval=3600)

    def _send(self, ref, tip):
        self.work.git("update-ref", ref, tip)
        return {each["ref"]: each["reason"] for each in self.repo.sync()["left_out"]}.get(ref)


class CatchUp(Way):
    def _repository(self):
        self._prefix = self.cluster.unused_path()
        self.work.git("clone", "--quiet", "--bare", ".", self.folder / "tree/app.git")
        made = self.cluster.client.get_repository(self._import().path)
        return Repo(self.cluster, self.cluster.api("GET", f"/repositories/{made.id}"))

    def _import(self):
        report = import_tree(self.cluster.client, self.folder / "tree", prefix=self._prefix)
        assert report.failed == []
        return report.repositories[0]

    def _send(self, ref, tip):
        self.work.git("push", "--force", self.folder / "tree/app.git", f"HEAD:{ref}")
        return {each.ref: each.reason for each in self._import().left_out}.get(ref)


WITH_A_TOKEN = (Http, Ssh, Joined, RefUpdate, Merge)
ALL = (*WITH_A_TOKEN, Sync, CatchUp)
