"""A node outlives a disk that fills up under its journal."""

from tests.harness.daemons import with_hook
from tests.harness.waiting import wait_for

# The node runs this at its start. A disk that is really full would need root, and the chaos tests have one.
FULL_WHILE_MARKED = """
import errno, pathlib
from millpond.cluster.raft.disk import FileDisk

append = FileDisk.append

def append_unless_full(self, name, data):
    if pathlib.Path(__file__).with_name("full").exists():
        append(self, name, data[: len(data) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")
    append(self, name, data)

FileDisk.append = append_unless_full
"""


def test_a_member_whose_journal_ran_out_of_space_returns_by_itself(new_cluster, work, tmp_path):
    cluster = new_cluster()
    repo, (node, other, _) = cluster.create(), cluster.nodes
    (tmp_path / "sitecustomize.py").write_text(FULL_WHILE_MARKED)
    node.stop()
    node.environment |= with_hook(tmp_path)
    node.start()
    repo.settle()

    (tmp_path / "full").touch()
    work.commit()
    work.git("push", repo.url, "main")
    wait_for(lambda: "log stopped" in node.log_text(), "the journal to fail")
    (tmp_path / "full").unlink()

    repo.settle()
    other.kill()
    head = work.commit()
    work.git("push", repo.url, "main")
    assert repo.refs() == {"refs/heads/main": head}
    repo.fsck()
