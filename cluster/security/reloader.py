"""A daemon's secret and certificates, kept in step with their files."""

import asyncio
from collections.abc import Callable
from functools import partial

import structlog

from millpond.cluster.config.settings import Config, is_open_to_all
from millpond.cluster.errors import StartupError
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.security.tls import Tls, TlsFiles, cluster_files

log = structlog.get_logger()

_POLL_INTERVAL = 1.0


class CredentialReloader:
    def __init__(self, config: Config, for_clients: TlsFiles | None = None) -> None:
        self.secret = ClusterSecret()
        self.secret.reload(config.cluster_secret_file)
        inside = cluster_files(config)
        cluster, clients = (Tls(files) if files else None for files in (inside, for_clients))
        self.calling = cluster.client if cluster else None
        self.serving_daemons = cluster.server if cluster else None
        self.serving_clients = clients.server if clients else None
        self._reloads: dict[str, Callable[[], bool]] = {
            "cluster secret": partial(self.secret.reload, config.cluster_secret_file)
        }
        for what, tls in {"cluster certificate": cluster, "certificate for clients": clients}.items():
            if tls:
                self._reloads[what] = tls.reload
        for path in filter(is_open_to_all, config.private_files):
            log.warning("every user can read a secret; close it with `chmod o= FILE`", file=str(path))

    async def follow_files(self) -> None:
        """Polled, because mounted secrets change through links and with nobody there to send a signal."""
        reported: dict[str, str] = {}
        while True:
            await asyncio.sleep(_POLL_INTERVAL)
            for what, reload in self._reloads.items():
                try:
                    if await blocking(reload):
                        log.info(f"took up the new {what}")
                    reported.pop(what, None)
                except StartupError as error:
                    if reported.get(what) != str(error):
                        log.warning(f"keeping the old {what}", why=str(error))
                    reported[what] = str(error)
