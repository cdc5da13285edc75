"""A stopped cluster as three files, and a cluster of today's daemons that starts from them."""

import asyncio
import io
import json
import lzma
import tarfile

from tests.harness.cluster import Cluster
from tests.upgrade import dump

_MAX_BYTES = 300_000
_WITH_URLS = ("storage.json", "watermark.json")
_KEPT = (*_WITH_URLS, "sets")


def save(cluster, expected, folder):
    """The daemons must have stopped."""
    for node in cluster.nodes:
        _edit(node, _placeholders(cluster))
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        for node in cluster.nodes:
            for path in _present(node, _KEPT):
                tar.add(path, f"{node.name}/{path.name}", filter=_without_owner)
    database = _replaced(_json(asyncio.run(dump.take(cluster.database_url))), _placeholders(cluster))
    files = {"database.json": database.encode(), "expected.json": _json(expected).encode()}

    everything = b"".join([archive.getvalue(), *files.values()])
    local = {"the admin token": cluster.token, "the cluster secret": cluster.secret.decode()}
    local |= {"a local path": str(cluster.directory.path.parent), "an address": "127.0.0.1:"}
    for what, text in local.items():
        assert text.encode() not in everything, f"the fixture would hold {what}"
    files["nodes.tar.xz"] = lzma.compress(archive.getvalue())
    assert sum(map(len, files.values())) < _MAX_BYTES, "the fixture is too large to commit"
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        (folder / name).write_bytes(data)


class UpgradedCluster(Cluster):
    def start_from(self, folder):
        with tarfile.open(folder / "nodes.tar.xz") as tar:
            tar.extraction_filter = getattr(tarfile, "tar_filter", None)
            tar.extractall(self.directory.path)
        names = self.directory.node_names()
        self._new_router({"replication_factor": 3})
        for _ in names:
            # However old the fixture has become.
            self._new_node({"event_retention": "36500d", "housekeeping_delay": "36500d"})
        urls = {placeholder: url for url, placeholder in _placeholders(self).items()}
        for node in self.nodes:
            _edit(node, urls)
        database = json.loads(_replaced((folder / "database.json").read_text(), urls))
        asyncio.run(dump.load(self.database_url, database))
        for daemon in self.daemons:
            daemon.start(wait=False)
        for daemon in self.daemons:
            daemon.wait_until_up()


def _placeholders(cluster):
    """Wherever a fixture is opened, the ports that it was made on may be somebody else's."""
    return {node.url: f"<url-of-{node.name}>" for node in cluster.nodes}


def _replaced(text, replacements):
    for old, new in replacements.items():
        text = text.replace(old, new)
    return text


def _present(node, names):
    """Earlier commits wrote fewer files."""
    return [node.data_dir / name for name in names if (node.data_dir / name).exists()]


def _edit(node, replacements):
    for path in _present(node, _WITH_URLS):
        path.write_text(_replaced(path.read_text(), replacements))


def _json(value):
    return json.dumps(value, indent=1) + "\n"


def _without_owner(member):
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    member.mtime = int(member.mtime)
    return member
