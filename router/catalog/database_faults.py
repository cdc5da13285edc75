"""Says why PostgreSQL cannot be used and what to do about it, and never shows the password."""

import os
import ssl
from collections.abc import Mapping
from pathlib import Path

import asyncpg

from millpond.router.catalog.database_url import DatabaseUrl, Host

# OpenSSL's X509_V_ERR codes.
_OUT_OF_DATE, _REVOKED, _WRONG_NAME = (9, 10), (23,), (62, 64)
_START_IT = "start PostgreSQL, or correct the host and port in database_url"


class HostFault(ConnectionError):
    """Why one host cannot be used."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause)
        self.remedy = remedy


class NotWritable(HostFault):
    def __init__(self, *, is_standby: bool) -> None:
        if is_standby:
            super().__init__("it is a standby, and takes no writes", "point database_url at the primary")
        else:
            super().__init__("it is read-only", "turn default_transaction_read_only off, or use the primary")


class NoFreeConnection(HostFault):
    pass


class SharedSessions(HostFault):
    def __init__(self) -> None:
        super().__init__(
            "it is a pooler in transaction or statement mode, where LISTEN and session locks do not work",
            "set its pool_mode to session, or connect directly",
        )


class SchemaIncomplete(ConnectionError):
    def __init__(self) -> None:
        super().__init__("it lacks this release's tables; unless it is being restored, restart the router")


class NoPrimary(ConnectionError):
    """Its text may reach any client, so only `by_host` says which host has which fault."""

    def __init__(self, url: DatabaseUrl, faults: Mapping[Host, HostFault]) -> None:
        ordered = {host: faults[host] for host in url.hosts if host in faults}
        super().__init__(", and ".join(dict.fromkeys(map(str, ordered.values()))))
        self.by_host = str(self)
        if len(url.hosts) > 1 and not url.is_ambiguous:
            self.by_host = ", ".join(f"{host} ({fault})" for host, fault in ordered.items())
        # A standby in a list of hosts is as it should be. The fault to fix is that of another.
        self.remedy = min(ordered.values(), key=lambda fault: isinstance(fault, NotWritable)).remedy


def cause_of(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "it does not answer"
    if isinstance(error, ssl.SSLError):
        # Its errno is OpenSSL's, and not the system's.
        return f"TLS failed: {(getattr(error, 'reason', None) or 'no reason').lower().replace('_', ' ')}"
    if isinstance(error, OSError) and error.errno:
        return (os.strerror(error.errno) if error.errno > 0 else str(error.strerror)).lower()
    if isinstance(error, asyncpg.InterfaceError | asyncpg.InternalClientError):
        return "the connection was lost"
    return str(error).partition("\n")[0] or "the connection was lost"


def diagnose(error: Exception, url: DatabaseUrl) -> HostFault:
    """For what an attempt to connect raised."""
    if isinstance(error, HostFault):
        return error
    if isinstance(error, asyncpg.DuplicatePreparedStatementError | asyncpg.InvalidSQLStatementNameError):
        return SharedSessions()
    fault = _of_tls_files(error, url.for_driver) or _of_tls(error) or _of_server(error)
    if url.is_ambiguous:
        cause = cause_of(error) if isinstance(error, OSError) and error.errno else type(error).__name__
        return HostFault(cause, "percent-encode the password in database_url, and each other @ as %40")
    return fault


def _of_server(error: Exception) -> HostFault:
    cause, remedy = cause_of(error), _START_IT
    if isinstance(error, asyncpg.TooManyConnectionsError):
        return NoFreeConnection(cause, "raise max_connections, or the user's or database's limit")
    if isinstance(error, UnicodeError):
        # Its own message quotes the character, which may be the password's.
        cause = "a name or the password cannot be encoded"
        remedy = "correct the host in database_url, or use a UTF-8 locale"
    elif isinstance(error, ValueError):
        cause, remedy = str(error).partition("\n")[0], "correct database_url"
    # PgBouncer gives one code to all of its refusals.
    elif isinstance(error, asyncpg.InvalidAuthorizationSpecificationError) or "authentication" in cause:
        remedy = "correct the user and password in database_url, or let them in with pg_hba.conf"
    elif isinstance(error, asyncpg.InvalidCatalogNameError):
        remedy = "make it with `createdb --owner USER --encoding UTF8 --template template0 NAME`"
    elif "parameter" in cause:
        remedy = "correct that parameter in database_url, or remove it"
    elif isinstance(error, asyncpg.InsufficientPrivilegeError):
        remedy = "make the user in database_url the database's owner"
    elif isinstance(error, asyncpg.PostgresError):
        remedy = "see the log of the server or the pooler"
    return HostFault(cause, remedy)


def _of_tls(error: Exception) -> HostFault | None:
    if isinstance(error, ssl.SSLCertVerificationError):
        said = error.verify_message.rstrip(".")
        if error.verify_code in _WRONG_NAME:
            remedy = "use a host name that the certificate has, or issue one for this name"
            return HostFault(f"its certificate is for another host name: {said}", remedy)
        if error.verify_code in _OUT_OF_DATE + _REVOKED:
            return HostFault(f"its {said}", "give the server a new one, or correct this machine's clock")
        remedy = "set sslrootcert to the file of the CA that signed it"
        return HostFault(f"its certificate is not from a trusted CA: {said}", remedy)
    if isinstance(error, ssl.SSLError):
        return HostFault(cause_of(error), "compare the ssl parameters in database_url with the server's")
    if "rejected SSL upgrade" in str(error):
        return HostFault("it does not offer TLS, which sslmode requires", "turn `ssl` on in the server")
    if isinstance(error, asyncpg.InterfaceError) and "root certificate" in str(error):
        return HostFault("sslmode needs a CA, and sslrootcert is not set", "set it to the CA's file")
    return None


def _of_tls_files(error: Exception, given: Mapping[str, str]) -> HostFault | None:
    """OpenSSL's errors do not say which file it was reading, so each is tried alone."""
    of_a_file = FileNotFoundError | PermissionError | IsADirectoryError | NotADirectoryError
    if not isinstance(error, of_a_file | ssl.SSLError | UnicodeEncodeError):
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    for name in ("sslrootcert", "sslcrl", "sslkey", "sslcert"):
        if not (file := given.get(name)):
            continue
        try:
            Path(file).open("rb").close()
            if name == "sslcert":
                context.load_cert_chain(file, given.get("sslkey"), given.get("sslpassword", ""))
            elif name != "sslkey":
                context.load_verify_locations(file)
        except ssl.SSLError:
            if name == "sslcert":
                cause = f"sslcert {file} is not a PEM certificate that fits sslkey and sslpassword"
                return HostFault(cause, "give a certificate, its key and the key's password")
            return HostFault(f"{name} {file} has no certificate or CRL in PEM form", "give another file")
        except OSError as problem:
            remedy = "correct its path, or let the router's user read it"
            return HostFault(f"cannot read {name} {file}: {cause_of(problem)}", remedy)
        except UnicodeEncodeError:
            return HostFault(f"{name} {file} cannot be a path in this locale", "use a UTF-8 one")
    return None
