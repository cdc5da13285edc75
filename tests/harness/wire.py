"""Git's protocol and the nodes' routes spoken by hand, for what no stock client would send."""

import asyncio
import http.client
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.parse import urlsplit

from millpond.cluster.git import pktline
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.client import RpcClient
from millpond.cluster.rpc.messages import Advertise, GitRequest, StatusRequest
from tests.harness.git import try_git

ZERO = "0" * 40


def pack_of(work, *revisions, objects=False):
    """A pack of what the revisions reach, or with `objects` of exactly those objects."""
    options = [] if objects else ["--revs"]
    done = try_git(
        work.path, "pack-objects", "--stdout", *options, stdin="".join(f"{r}\n" for r in revisions)
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def push_body(commands, pack=b"", capabilities="report-status"):
    """Each command is (old id, new id, name)."""
    lines = [b" ".join(part if isinstance(part, bytes) else part.encode() for part in c) for c in commands]
    lines[0] += b"\0" + capabilities.encode()
    return b"".join(map(pktline.packet, lines)) + pktline.FLUSH + pack


def report_lines(answer):
    return [line.decode(errors="replace").strip() for line in pktline.split(answer) if line]


def read_section(stream):
    """The packets up to a flush."""
    lines = []
    while length := int(stream.read(4), 16):
        lines.append(stream.read(length - 4))
    return lines


def begin_push(repo, length):
    """A connection on which a push's headers have been sent."""
    address = urlsplit(repo.cluster.url)
    connection = http.client.HTTPConnection(address.hostname, address.port, timeout=60)
    connection.putrequest("POST", f"/{repo.path}.git/git-receive-pack")
    connection.putheader("Authorization", f"Bearer {repo.cluster.token}")
    connection.putheader("Content-Type", "application/x-git-receive-pack-request")
    connection.putheader("Content-Length", str(length))
    connection.endheaders()
    return connection


def raw_push(repo, commands, pack=b"", **options):
    """The lines of the report."""
    body = push_body(commands, pack, **options)
    with closing(begin_push(repo, len(body))) as connection:
        connection.send(body)
        answer = connection.getresponse()
        assert answer.status == 200, answer.read()
        return report_lines(answer.read())


class Direct:
    """Talks to one node as a router would, so that a test can choose the replica."""

    def __init__(self, cluster, node):
        self._cluster, self._node = cluster, node

    def call(self, route, question):
        return self._run(lambda rpc: rpc.call(self._node.url, self._node.storage_id, route, question, 30))

    def stream(self, route, question, body=b""):
        async def exchange(rpc):
            async with rpc.stream(self._node.url, self._node.storage_id, route, question, body) as answer:
                return await answer.read()

        return self._run(exchange)

    def status(self):
        return self.call(calls.STATUS, StatusRequest(is_probe=True))

    def refs(self, route):
        lines = list(pktline.split(self.stream(calls.ADVERTISE, Advertise(route, push=True))))[2:-1]
        pairs = (line.partition(b"\0")[0].decode().split() for line in lines)
        return {name: oid for oid, name in pairs if name != "capabilities^{}"}

    def push(self, route, commands, pack=b""):
        return report_lines(self.stream(calls.RECEIVE_PACK, route, push_body(commands, pack)))

    def _run(self, use):
        async def run():
            # A router gives up early because it can ask another node, which this cannot.
            rpc = RpcClient(self._cluster.secret, self._node.caller, connect_timeout=30)
            try:
                return await use(rpc)
            finally:
                await rpc.close()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(asyncio.run, run()).result()


def route_to(repo, **fields):
    """What a router would send along with a Git request, with a new request id."""
    (row,) = repo.cluster.sql("SELECT set_id, epoch FROM repositories WHERE repository_id = $1", repo.id)
    usual = {"path": repo.path, "epoch": row["epoch"], "anonymous": False, "request_id": uuid.uuid4().hex}
    return GitRequest(set_id=row["set_id"], repository_id=repo.id, **usual | fields)
