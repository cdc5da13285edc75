"""Credentials are read again when their files change, and seldom otherwise. The clock is simulated."""

import asyncio

from millpond.cluster.config.settings import Config
from millpond.cluster.runtime import ticks
from millpond.cluster.security import reloader
from millpond.cluster.security.secret import SecretFile
from tests.router.clock import Clock


def test_a_settled_secret_is_seldom_read_but_a_change_is_seen_within_a_second(tmp_path, monkeypatch):
    clock, reads, file = Clock(), [], tmp_path / "secret"
    (tmp_path / "one").write_text("a" * 64)
    file.symlink_to("one")

    in_threads = set()

    async def blocking(work, *args):
        in_threads.add(work)
        return work(*args)

    def read(path, real=SecretFile.read):
        reads.append(clock.now)
        return real(path)

    for module in (reloader, ticks):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(reloader, "blocking", blocking)
    monkeypatch.setattr(SecretFile, "read", read)
    credentials = reloader.CredentialReloader(Config(cluster_secret_file=file))

    async def main():
        following = asyncio.create_task(credentials.follow_files())
        await asyncio.sleep(10.5)
        reads.clear()
        await asyncio.sleep(60)
        assert len(reads) == 2
        # As Kubernetes does it: the link changes, and the file that it led to does not.
        (tmp_path / "two").write_text(f"{'a' * 64}\nnext: {'b' * 64}\n")
        (tmp_path / "link").symlink_to("two")
        (tmp_path / "link").replace(file)
        await asyncio.sleep(1)
        assert credentials.secret.accepted == (b"a" * 64, b"b" * 64)
        following.cancel()

    clock.run(main())
    assert reloader._stamps in in_threads, "a mount that hangs would stop the event loop"
