"""Packs stream through the daemons."""

import os
import re
from pathlib import Path

MIB = 1 << 20


def peak(daemon):
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{daemon.pid}/status").read_text())[1])


def test_memory_does_not_grow_with_a_push_or_its_clone(new_cluster, work, tmp_path):
    cluster = new_cluster()
    repo = cluster.create()
    work.git("config", "core.compression", "0")
    work.git("config", "core.bigFileThreshold", "1m")
    work.commit(data=os.urandom(96 * MIB))
    before = [peak(daemon) for daemon in cluster.daemons]
    work.git("push", repo.url, "main")
    repo.settle()
    repo.clone(tmp_path / "copy", "--bare")
    assert max(peak(daemon) - was for daemon, was in zip(cluster.daemons, before, strict=True)) < 32 * MIB
