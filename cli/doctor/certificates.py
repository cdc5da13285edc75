"""What `millpond doctor` checks of certificates: their dates, their names and their chains."""

import os
import socket
import ssl
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from urllib.parse import urlsplit

from cryptography import x509
from cryptography.exceptions import InvalidSignature

from millpond.cli.ca import hosts_of, read_chain
from millpond.cli.doctor.findings import Findings
from millpond.cluster.config.settings import Address
from millpond.cluster.errors import MillpondError
from millpond.cluster.security import pem
from millpond.cluster.security.tls import Tls, TlsFiles, cluster_files, handshake_in_memory
from millpond.node.config import NodeConfig
from millpond.router.config import RouterConfig

_NOTICE = timedelta(days=30)
_RENEW = "run `millpond cert renew` and copy the file here; no restart is needed"
_REPLACE = "put a new one from its CA in its place; no restart is needed"
_NEW_AUTHORITY = "make a new CA with `millpond cert init`, and trust both until every daemon has moved to it"


def check_files(findings: Findings, config: NodeConfig | RouterConfig) -> bool:
    """Return whether the daemon's certificates are fit for calling the other daemons."""
    cluster_tls = cluster_files(config)
    client_tls = config.client_tls if isinstance(config, RouterConfig) else None
    if not cluster_tls and not client_tls:
        findings.ok("certificates", "none is configured")
    if client_tls and (chain := _check(findings, client_tls, _REPLACE)):
        _check_chain(findings, client_tls, chain, cluster_tls)
    own = _check(findings, cluster_tls, _RENEW) if cluster_tls else []
    if own and isinstance(config, RouterConfig) and (address := config.cluster_listen):
        _check_name(findings, own[0], address)
    return not cluster_tls or bool(own)


def _check_name(findings: Findings, certificate: x509.Certificate, address: Address) -> None:
    """Only a warning, since nodes may know a router by a name that it does not know itself."""
    if not address.is_wildcard and address.host not in hosts_of(certificate):
        findings.warning(
            "certificates",
            f"the cluster certificate does not name {address.host}, the host of cluster_listen",
            "issue one with every host that the nodes have in `routers`",
        )


def check_served(findings: Findings, url: str) -> None:
    """Check the dates of the certificate that a router serves. The next API call checks the rest."""
    parts = urlsplit(url)
    if parts.scheme != "https" or not parts.hostname:
        return
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with (
        suppress(OSError),
        socket.create_connection((parts.hostname, parts.port or 443), 5) as plain,
        context.wrap_socket(plain, server_hostname=parts.hostname) as connection,
    ):
        if served := connection.getpeercert(binary_form=True):
            _check_dates(
                findings, f"the certificate of {url}", x509.load_der_x509_certificate(served), _REPLACE
            )


def _check(findings: Findings, files: TlsFiles, remedy: str) -> list[x509.Certificate]:
    """Return the chain, or nothing if the daemon would refuse these files."""
    try:
        chain = read_chain(files.certificate)
        for number, certificate in enumerate(chain):
            what = f"an intermediate in {files.certificate}" if number else str(files.certificate)
            _check_dates(findings, what, certificate, remedy)
        for authority in read_chain(files.authority) if files.authority else ():
            _check_dates(findings, f"the CA in {files.authority}", authority, _NEW_AUTHORITY)
        Tls(files)
    except MillpondError as error:
        findings.failure("certificates", error, "give the right PEM files, for the daemon's user to read")
        return []
    return chain


def _check_dates(findings: Findings, what: str, certificate: x509.Certificate, remedy: str) -> None:
    now, begins, ends = datetime.now(UTC), certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if hosts := hosts_of(certificate):
        what += f", for {', '.join(hosts)},"
    if now < begins:
        findings.problem("certificates", f"{what} is not valid before {begins}", "set this machine's clock")
    elif ends < now:
        findings.problem("certificates", f"{what} expired on {ends.date()}", remedy)
    elif ends < now + _NOTICE:
        findings.warning("certificates", f"{what} expires soon, on {ends.date()}", remedy)
    else:
        findings.ok("certificates", f"{what} is valid until {ends.date()}")


def _check_chain(
    findings: Findings, files: TlsFiles, chain: Sequence[x509.Certificate], cluster_tls: TlsFiles | None
) -> None:
    """For the certificate that clients see. Which CAs they trust is not known here."""
    if not hosts_of(chain[0]):
        findings.problem("certificates", f"{files.certificate} names no host", "get one with subjectAltName")
    if not all(_has_signed(issuer, issued) for issued, issuer in pairwise(chain)):
        findings.problem(
            "certificates",
            f"the chain in {files.certificate} is broken",
            "put the router's certificate first, and after each the one that signed it",
        )
        return
    try:
        handshake_in_memory(Tls(files).server, _usual_authorities(cluster_tls), None)
    except ssl.SSLError:
        findings.warning(
            "certificates",
            f"this machine would not trust {files.certificate}, from {chain[-1].issuer.rfc4514_string()}",
            "add its intermediates to the file, or give clients the CA: http.sslCAInfo and MILLPOND_CA_FILE",
        )


def _usual_authorities(cluster_tls: TlsFiles | None) -> ssl.SSLContext:
    context = ssl.create_default_context()
    for file in (cluster_tls and cluster_tls.authority, os.environ.get("MILLPOND_CA_FILE")):
        with suppress(MillpondError, ssl.SSLError):
            if file:
                context.load_verify_locations(cadata=pem.read_certificates(Path(file)))
    return context


def _has_signed(issuer: x509.Certificate, issued: x509.Certificate) -> bool:
    try:
        issued.verify_directly_issued_by(issuer)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True
