"""SSH keys, and the issuers of signed tokens, from Python."""

from collections.abc import Iterator, Sequence

from millpond.client.json_api import JsonApi, as_list, path_segment
from millpond.cluster.api.models import PREFIX, Access, AddKey, CreateIssuer, Issuer, Page, SshKey


class SshKeys:
    """The SSH keys of one token, from `Client.keys`."""

    def __init__(self, api: JsonApi, token_id: int) -> None:
        self._api = api
        self._endpoint = f"/tokens/{token_id:d}/keys"

    def add(self, public_key: str) -> SshKey:
        """`public_key` is the text of a .pub file. A private key is refused before it leaves this machine."""
        from millpond.cluster.security import ssh_keys

        ssh_keys.parse(public_key)
        return self._api.request("POST", self._endpoint, SshKey, AddKey(public_key))

    def list(self) -> Iterator[SshKey]:
        return self._api.paginate(self._endpoint, Page[SshKey])

    def remove(self, key_id: int) -> None:
        self._api.transport.call("DELETE", f"{PREFIX}{self._endpoint}/{key_id:d}")


class Issuers:
    """From `Client.issuers`. Keys are in PEM, and a private one is refused before it leaves this machine."""

    def __init__(self, api: JsonApi) -> None:
        self._api = api

    def create(
        self,
        name: str,
        public_key: str,
        repositories: Sequence[str],
        access: Access,
        *,
        audience: str = "millpond",
    ) -> Issuer:
        """`repositories` and `access` are the most that its tokens can grant."""
        body = CreateIssuer(
            name, _checked(public_key), as_list("repositories", repositories), access, audience
        )
        return self._api.request("POST", "/issuers", Issuer, body)

    def list(self) -> Iterator[Issuer]:
        return self._api.paginate("/issuers", Page[Issuer])

    def delete(self, name: str) -> None:
        self._api.transport.call("DELETE", PREFIX + _endpoint(name))

    def add_key(self, name: str, public_key: str) -> Issuer:
        return self._api.request("POST", f"{_endpoint(name)}/keys", Issuer, AddKey(_checked(public_key)))

    def remove_key(self, name: str, key_id: str) -> None:
        self._api.transport.call(
            "DELETE", f"{PREFIX}{_endpoint(name)}/keys/{path_segment(key_id, 'the id of a key')}"
        )


def _endpoint(name: str) -> str:
    return "/issuers/" + path_segment(name, "an issuer's name")


def _checked(public_key: str) -> str:
    from millpond.cluster.security import issuer_keys

    return issuer_keys.parse(public_key).pem
