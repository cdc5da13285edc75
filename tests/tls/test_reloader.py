"""Credentials are read again when their files change, and seldom otherwise."""

import asyncio
import threading

from millpond.cluster.config.settings import Config
from millpond.cluster.security import reloader
from millpond.cluster.security.secret import SecretFile
from tests.router.clock import Clock


def test_a_settled_secret_is_seldom_read_but_a_change_is_seen_within_a_second(tmp_path, monkeypatch):
    clock, reads, file = Clock(), [], tmp_path / "secret"
    (tmp_path / "one").write_text("a" * 64)
    file.symlink_to("one")

    def read(path, real=SecretFile.read):
        reads.append(clock.now)
        return real(path)

    monkeypatch.setattr(reloader, "time", clock)
    monkeypatch.setattr(SecretFile, "read", read)
    credentials = reloader.CredentialReloader(Config(cluster_secret_file=file))

    def script():
        """Yields the seconds for which the reloader is to run."""
        yield 10.5
        reads.clear()
        yield 60
        assert len(reads) == 2
        # As Kubernetes does it: the link changes, and the file that it led to does not.
        (tmp_path / "two").write_text(f"{'a' * 64}\nnext: {'b' * 64}\n")
        (tmp_path / "link").symlink_to("two")
        (tmp_path / "link").replace(file)
        yield 1

    steps, until = script(), clock.now

    def is_stopped_within(seconds):
        nonlocal until
        clock.now += seconds
        if clock.now > until:
            until += next(steps, 0)
        return clock.now > until

    credentials._poll(is_stopped_within)
    assert credentials.secret.accepted == (b"a" * 64, b"b" * 64)


async def test_a_mount_that_hangs_stops_neither_the_event_loop_nor_a_shutdown(tmp_path, monkeypatch):
    (file := tmp_path / "secret").write_text("a" * 64)
    hanging, recovered = [], threading.Event()

    def stamps(_):
        hanging.append(threading.current_thread())
        recovered.wait(60)

    monkeypatch.setattr(reloader, "_stamps", stamps)
    monkeypatch.setattr(reloader, "_POLL_INTERVAL", 0.01)
    following = asyncio.create_task(
        reloader.CredentialReloader(Config(cluster_secret_file=file)).follow_files()
    )
    async with asyncio.timeout(30):
        while not hanging:
            await asyncio.sleep(0.01)
        following.cancel()
        await asyncio.wait([following])
    (thread,) = hanging
    assert thread.daemon
    recovered.set()
    thread.join(30)
    assert not thread.is_alive()
