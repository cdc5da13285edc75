"""Loads a daemon's secret and certificates, and reloads them when their files change."""

import asyncio
import contextvars
import threading
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import structlog

from millpond.cluster.config.settings import Config, is_open_to_all
from millpond.cluster.errors import StartupError
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.security.tls import Tls, TlsFiles, cluster_files

log = structlog.get_logger()

_POLL_INTERVAL = 1.0
_READ_AT_LEAST_EVERY = 30.0
_SETTLED_AFTER = 5.0
"""A file's times are coarse, so a change soon after another may leave them as they were."""


class CredentialReloader:
    """The objects that it exposes stay the same for the daemon's life, and are updated in place.

    If a changed file cannot be used, the previous credentials stay in force.
    """

    def __init__(self, config: Config, for_clients: TlsFiles | None = None) -> None:
        self.secret = ClusterSecret()
        self.secret.reload(config.cluster_secret_file)
        for_daemons = cluster_files(config)
        cluster = Tls(for_daemons) if for_daemons else None
        clients = Tls(for_clients) if for_clients else None
        self.calling = cluster.client if cluster else None
        """The TLS context for calls to other daemons. Like the next two, it is None without TLS."""
        self.serving_daemons = cluster.server if cluster else None
        self.serving_clients = clients.server if clients else None
        self._reloads: dict[str, Callable[[], bool]] = {
            "cluster secret": partial(self.secret.reload, config.cluster_secret_file)
        }
        self._reported: dict[str, str] = {}
        """For each of those that cannot be reloaded, the cause that was last logged."""
        self._files = [config.cluster_secret_file]
        for what, tls in {"cluster certificate": cluster, "certificate for clients": clients}.items():
            if tls:
                self._reloads[what] = tls.reload
                self._files += filter(None, (tls.files.certificate, tls.files.key, tls.files.authority))
        for path in filter(is_open_to_all, config.private_files):
            log.warning("every user can read a secret; close it with `chmod o= FILE`", file=str(path))

    async def follow_files(self) -> None:
        """Poll the files: a mounted secret changes through a symbolic link, and nobody sends a signal.

        A thread does it, so that a mount which hangs stops nothing else, and an idle event loop can sleep.
        """
        stop, context = threading.Event(), contextvars.copy_context()
        threading.Thread(target=context.run, args=(self._poll, stop.wait), daemon=True).start()
        try:
            await asyncio.Event().wait()
        finally:
            stop.set()

    def _poll(self, is_stopped_within: Callable[[float], bool]) -> None:
        seen, read_at, changed_at = None, 0.0, 0.0
        while not is_stopped_within(_POLL_INTERVAL):
            now, stamps = time.monotonic(), _stamps(self._files)
            if stamps is None or stamps != seen:
                seen, changed_at = stamps, now
            is_settled = not self._reported and read_at - changed_at >= _SETTLED_AFTER
            if not is_settled or now - read_at >= _READ_AT_LEAST_EVERY:
                read_at = now
                self._reload()

    def _reload(self) -> None:
        for what, reload in self._reloads.items():
            try:
                if reload():
                    log.info(f"took up the new {what}")
                self._reported.pop(what, None)
            except Exception as error:
                if self._reported.get(what) != str(error):
                    is_bug = not isinstance(error, StartupError)
                    log.warning(f"keeping the old {what}", why=str(error), exc_info=is_bug)
                self._reported[what] = str(error)


def _stamps(files: Iterable[Path]) -> list[tuple[int, ...]] | None:
    """What changes when a file is written or replaced. Asking costs far less than reading and parsing."""
    try:
        return [(s.st_dev, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in map(Path.stat, files)]
    except OSError:
        return None
