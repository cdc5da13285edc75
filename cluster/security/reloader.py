"""Loads a daemon's secret and certificates, and reloads them when their files change."""

import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import structlog

from millpond.cluster.config.settings import Config, is_open_to_all
from millpond.cluster.errors import StartupError
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.runtime.ticks import next_tick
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
        self._files = [config.cluster_secret_file]
        for what, tls in {"cluster certificate": cluster, "certificate for clients": clients}.items():
            if tls:
                self._reloads[what] = tls.reload
                self._files += filter(None, (tls.files.certificate, tls.files.key, tls.files.authority))
        for path in filter(is_open_to_all, config.private_files):
            log.warning("every user can read a secret; close it with `chmod o= FILE`", file=str(path))

    async def follow_files(self) -> None:
        """Poll the files: a mounted secret changes through a symbolic link, and nobody sends a signal."""
        reported: dict[str, str] = {}
        seen, read_at, changed_at = None, 0.0, 0.0
        while True:
            await next_tick(_POLL_INTERVAL)
            now, stamps = time.monotonic(), await blocking(_stamps, self._files)
            if stamps is None or stamps != seen:
                seen, changed_at = stamps, now
            is_settled = not reported and read_at - changed_at >= _SETTLED_AFTER
            if is_settled and now - read_at < _READ_AT_LEAST_EVERY:
                continue
            read_at = now
            for what, reload in self._reloads.items():
                try:
                    if await blocking(reload):
                        log.info(f"took up the new {what}")
                    reported.pop(what, None)
                except StartupError as error:
                    if reported.get(what) != str(error):
                        log.warning(f"keeping the old {what}", why=str(error))
                    reported[what] = str(error)


def _stamps(files: Iterable[Path]) -> list[tuple[int, ...]] | None:
    """What changes when a file is written or replaced. Asking costs far less than reading and parsing."""
    try:
        return [(s.st_dev, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in map(Path.stat, files)]
    except OSError:
        return None
