"""TLS contexts whose certificates can be replaced while a daemon runs."""

import os
import ssl
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from millpond.cluster.config.settings import Config
from millpond.cluster.errors import StartupError
from millpond.cluster.security import pem


@dataclass(frozen=True)
class TlsFiles:
    certificate: Path
    key: Path
    authority: Path | None = None
    """The CA's certificate. With one, TLS is mutual: both ends must show a certificate that it signed."""
    host: str | None = None
    """A name that the certificate must have."""


@dataclass(frozen=True)
class _Contents:
    chain: str
    key: str = field(repr=False)
    authority: str | None


class _Renewable(ssl.SSLContext):
    """Listeners and connection pools keep one context for life, and call `wrap_bio` for each connection.

    Loading new files into that context would not do: a failure leaves it unusable, and it never forgets a CA.
    """

    current: ssl.SSLContext

    def wrap_bio(self, *args: Any, **kwargs: Any) -> ssl.SSLObject:
        return self.current.wrap_bio(*args, **kwargs)


class Tls:
    """A server and a client context from the same files. A reload replaces both of them or neither."""

    def __init__(self, files: TlsFiles) -> None:
        self.files = files
        self.server, self.client = _Renewable(ssl.PROTOCOL_TLS_SERVER), _Renewable(ssl.PROTOCOL_TLS_CLIENT)
        self._contents: _Contents | None = None
        self.reload()

    def reload(self) -> bool:
        """Whether anything changed. Unusable files raise StartupError, and the old ones stay in force."""
        files = self.files
        contents = _Contents(
            pem.read_certificates(files.certificate),
            pem.read_key(files.key),
            pem.read_certificates(files.authority, "CA certificate") if files.authority else None,
        )
        if contents == self._contents:
            return False
        server = self._context(ssl.PROTOCOL_TLS_SERVER, contents)
        client = self._context(ssl.PROTOCOL_TLS_CLIENT, contents)
        if files.authority:
            self._require_accepted(server, client)
        elif self._contents:
            self._require_in_date(server, contents.chain)
        self.server.current, self.client.current, self._contents = server, client, contents
        return True

    def _context(self, protocol: int, contents: _Contents) -> ssl.SSLContext:
        context, files = ssl.SSLContext(protocol), self.files
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        if contents.authority:
            context.minimum_version, context.verify_mode = ssl.TLSVersion.TLSv1_3, ssl.CERT_REQUIRED
            try:
                context.load_verify_locations(cadata=contents.authority)
            except (ssl.SSLError, TypeError):
                raise StartupError(
                    f"the CA certificate {files.authority} is damaged; copy it again"
                ) from None
        try:
            with _as_file(contents.key + contents.chain) as path:
                context.load_cert_chain(path)
        except ssl.SSLError as error:
            if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
                raise StartupError(
                    f"the key {files.key} does not belong to the first certificate in {files.certificate}"
                ) from None
            why = reason(error) if error.reason else "it is damaged"
            raise StartupError(f"cannot use the certificate {files.certificate} or its key: {why}") from None
        except OSError as error:
            raise StartupError(f"cannot load the certificate {files.certificate}: {error.strerror}") from None
        return context

    def _require_in_date(self, server: ssl.SSLContext, chain: str) -> None:
        """Check the dates only. The clients' CAs are not known here, so the certificate is its own CA."""
        client = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        client.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        client.load_verify_locations(cadata="".join(chain.partition("-----END CERTIFICATE-----")[:2]))
        try:
            handshake_in_memory(server, client, None)
        except ssl.SSLError as error:
            raise StartupError(f"clients would refuse {self.files.certificate}: {reason(error)}") from None

    def _require_accepted(self, server: ssl.SSLContext, client: ssl.SSLContext) -> None:
        """Find out here what the other daemons would refuse, since they could not explain why."""
        try:
            handshake_in_memory(server, client, self.files.host)
        except (ssl.SSLError, ValueError) as error:
            raise StartupError(
                f"the other daemons would refuse the certificate {self.files.certificate}, checked against "
                f"{self.files.authority}: {reason(error)}; make one with `millpond cert issue`"
            ) from None


def cluster_files(config: Config) -> TlsFiles | None:
    if not config.cluster_cert_file:
        return None
    key = config.cluster_key_file or config.cluster_cert_file
    return TlsFiles(config.cluster_cert_file, key, config.cluster_ca_file, config.certified_host)


def handshake_in_memory(server: ssl.SSLContext, client: ssl.SSLContext, host: str | None) -> None:
    """Raise what a real handshake between the two contexts would raise."""
    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    client.check_hostname = host is not None
    caller = client.wrap_bio(back, there, server_hostname=host)
    for end in (caller, server.wrap_bio(there, back, server_side=True)) * 3:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    client.check_hostname = True


def reason(error: BaseException) -> str:
    said = getattr(error, "verify_message", None) or (getattr(error, "reason", None) or "").lower()
    return (said or str(error)).replace("_", " ").rstrip(".")


@contextmanager
def _as_file(text: str) -> Iterator[str]:
    """`ssl` takes a key only by path. Where the system allows, this one is never on a disk."""
    if sys.platform == "linux" and hasattr(os, "memfd_create"):
        with os.fdopen(os.memfd_create("pem"), "wb", buffering=0) as memory:
            memory.write(text.encode())
            yield f"/proc/self/fd/{memory.fileno()}"
    else:
        with tempfile.NamedTemporaryFile(buffering=0) as file:
            file.write(text.encode())
            yield file.name
