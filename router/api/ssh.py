"""The endpoint that tells clients where SSH is, and by which keys to know it."""

from dataclasses import dataclass
from urllib.parse import urlsplit

from millpond.cluster.api import models
from millpond.cluster.errors import InvalidRequest, NotFound, Unavailable
from millpond.cluster.security import ssh_keys
from millpond.router.config import RouterConfig
from millpond.router.rest.endpoint import ApiCall, Endpoint
from millpond.router.ssh.host_keys import UNREADABLE, HostKeys
from millpond.router.ssh.urls import ssh_url


@dataclass(frozen=True)
class SshApi:
    config: RouterConfig
    host_keys: HostKeys

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint(
                "GET",
                "/ssh",
                name="get_ssh",
                summary="Show the SSH address and host keys",
                handler=self._get,
                needs="token",
                response=models.Ssh,
            )
        ]

    async def _get(self, call: ApiCall[None]) -> models.Ssh:
        if not self.config.ssh_listen:
            raise NotFound("this router does not serve SSH; set its ssh_listen")
        if not (keys := [each.public for each in self.host_keys.current]):
            raise Unavailable(UNREADABLE)
        try:
            url = ssh_url(self.config, urlsplit(f"//{call.request.host}").hostname or "")
            lines = [ssh_keys.known_hosts_line(url, key.text) for key in keys]
        except ValueError:
            raise InvalidRequest(
                "the request's Host header names no host; set the router's ssh_url"
            ) from None
        return models.Ssh(
            url, [models.HostKey(key.text, ssh_keys.fingerprint(key.digest)) for key in keys], lines
        )
