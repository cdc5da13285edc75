"""Git LFS as its users meet it: the stock client, and the protocol by hand."""

import hashlib
import http.client
import json
import os
import shutil
import ssl
from typing import NamedTuple
from urllib.parse import urlsplit

import pytest

from tests.harness.git import Work, git

MEDIA_TYPE = "application/vnd.git-lfs+json"
_ADMIN = object()


def oid_of(data):
    return hashlib.sha256(data).hexdigest()


def pointer_to(data):
    return f"version https://git-lfs.github.com/spec/v1\noid sha256:{oid_of(data)}\nsize {len(data)}\n"


def require_git_lfs():
    if not shutil.which("git-lfs"):
        (pytest.fail if os.environ.get("MILLPOND_REQUIRE_TOOLS") else pytest.skip)("git-lfs is not installed")


class LfsWork(Work):
    """A working copy in which git-lfs tracks `*.bin`."""

    @classmethod
    def init(cls, path, object_format="sha1"):
        work = super().init(path, object_format)._installed()
        work.commit(".gitattributes", "*.bin filter=lfs diff=lfs merge=lfs -text\n")
        return work

    @classmethod
    def clone(cls, url, path):
        git(path.parent, "clone", "--quiet", "--no-checkout", url, path)
        work = cls(path)._installed()
        work.git("reset", "--quiet", "--hard")
        return work

    def _installed(self):
        require_git_lfs()
        self.git("lfs", "install", "--local")
        return self


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


def send(url, method, body=None, headers=None, ca_file=None):
    parts = urlsplit(url)
    if parts.scheme == "https":
        context = ssl.create_default_context(cafile=ca_file)
        connection = http.client.HTTPSConnection(parts.hostname, parts.port, timeout=120, context=context)
    else:
        connection = http.client.HTTPConnection(parts.hostname, parts.port, timeout=120)
    try:
        connection.request(method, parts._replace(scheme="", netloc="").geturl(), body, headers or {})
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read())
    finally:
        connection.close()


class Lfs:
    """One repository's LFS server. `token=None` sends none."""

    def __init__(self, repo, token=_ADMIN):
        self.repo = repo
        self._token = repo.cluster.token if token is _ADMIN else token

    def request(self, method, route, body=None, headers=None):
        """A body that is a dict goes as JSON."""
        own = {"Authorization": f"Bearer {self._token}"} if self._token else {}
        if isinstance(body, dict):
            body, own["Content-Type"] = json.dumps(body), MEDIA_TYPE
        url = f"{self.repo.anonymous_url}/info/lfs/{route}"
        return send(url, method, body, own | (headers or {}), self.repo.cluster.router.ca_file)

    def batch(self, operation, *contents):
        objects = [{"oid": oid_of(data), "size": len(data)} for data in contents]
        answer = self.request("POST", "objects/batch", {"operation": operation, "objects": objects})
        assert answer.status == 200, answer
        return answer.json["objects"]

    def act(self, action, method, body=None):
        return send(action["href"], method, body, action.get("header"), self.repo.cluster.router.ca_file)

    def upload(self, *contents):
        """Return those that had to be sent."""
        sent = []
        for data, answer in zip(contents, self.batch("upload", *contents), strict=True):
            assert "error" not in answer, answer
            if "actions" in answer:
                put = self.act(answer["actions"]["upload"], "PUT", data)
                assert put.status == 200, put
                sent.append(data)
        return sent

    def can_read(self, data):
        """The batch answer and the download itself must agree."""
        (answer,) = self.batch("download", data)
        got = self.request("GET", f"objects/{oid_of(data)}")
        if "actions" in answer:
            assert (got.status, got.body) == (200, data)
        else:
            assert (answer["error"]["code"], got.status) == (404, 404)
        return "actions" in answer


def push_objects(repo, work, files, ref="main"):
    """Upload {name: bytes} and push commits with their pointers, without git-lfs, which is slow to start."""
    Lfs(repo).upload(*files.values())
    for name, data in files.items():
        commit = work.commit(name, pointer_to(data))
    work.git("push", "--quiet", repo.url, f"HEAD:refs/heads/{ref}")
    return commit


def copies_on_disk(cluster, data):
    """Every file under a data directory that is named after the object."""
    names = (
        os.path.join(folder, name)  # noqa: PTH118
        for node in cluster.nodes
        for folder, _, names in os.walk(node.data_dir)
        for name in names
    )
    oid = oid_of(data)
    return [name for name in names if oid in name]
