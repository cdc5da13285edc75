"""Packs stream through the daemons."""

import os

from tests.harness.processes import peak_memory

MIB = 1 << 20


def test_memory_does_not_grow_with_a_push_or_its_clone(new_cluster, work, tmp_path):
    cluster = new_cluster()
    repo = cluster.create()
    work.git("config", "core.compression", "0")
    work.git("config", "core.bigFileThreshold", "1m")
    work.commit(data=os.urandom(96 * MIB))
    before = [peak_memory(daemon) for daemon in cluster.daemons]
    work.git("push", repo.url, "main")
    repo.settle()
    repo.clone(tmp_path / "copy", "--bare")
    assert (
        max(peak_memory(daemon) - was for daemon, was in zip(cluster.daemons, before, strict=True)) < 32 * MIB
    )
