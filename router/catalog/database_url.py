"""Reads `database_url`, which is in libpq's form.

asyncpg would send each parameter that it does not know to the server, and give all hosts one timeout.
"""

import configparser
import os
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

from millpond.cluster.errors import StartupError

CONNECT_TIMEOUT = 5

_HOST = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[^:@\[\]]*))(?::(?P<port>[^:]*))?")
_OPTION = re.compile(r"\s*(?:-c\s*|--)(?P<name>[\w.-]+)=(?P<value>(?:\\.|[^\s\\])*)\s*")

_FOR_DRIVER = (
    *("sslmode", "sslrootcert", "sslcrl", "sslcert", "sslkey", "sslpassword", "sslnegotiation"),
    *("ssl_min_protocol_version", "ssl_max_protocol_version", "passfile", "krbsrvname", "gsslib"),
)
_READ_HERE = (
    *("host", "hostaddr", "port", "user", "password", "dbname", "database", "service", "options"),
    *("connect_timeout", "application_name", "fallback_application_name"),
)
_WITHOUT_EFFECT = (
    # A router has a timeout on every query, which ends a dead connection sooner.
    *("keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count", "tcp_user_timeout"),
    *("client_encoding", "sslcompression", "sslkeylogfile", "gssdelegation", "max_protocol_version"),
)
_CHOICES = {
    "sslmode": ("disable", "allow", "prefer", "require", "verify-ca", "verify-full"),
    "ssl": ("true",),
    "requiressl": ("0", "1"),
    "target_session_attrs": ("any", "read-write", "primary", "prefer-standby"),
    "load_balance_hosts": ("disable", "random"),
    "replication": ("0", "false", "off", "no"),
    "min_protocol_version": ("3.0",),
    # The other values ask for a protection that asyncpg does not have.
    "channel_binding": ("disable", "prefer"),
    "gssencmode": ("disable", "prefer"),
    "sslcertmode": ("allow",),
    "sslsni": ("1",),
}
_UNSUPPORTED = (
    *("require_auth", "requirepeer", "sslcrldir", "scram_client_key", "scram_server_key"),
    *("oauth_issuer", "oauth_client_id", "oauth_client_secret", "oauth_scope"),
)
_OF_LIBPQ = {*_FOR_DRIVER, *_READ_HERE, *_WITHOUT_EFFECT, *_CHOICES, *_UNSUPPORTED}
# asyncpg reads the variables for the user, the password and the database itself.
_VARIABLES = {
    "connect_timeout": "PGCONNECT_TIMEOUT",
    **{
        name: f"PG{name.replace('_', '').upper()}"
        for name in (
            *("host", "port", "sslmode", "sslrootcert", "sslcrl", "sslcert", "sslkey", "sslcertmode"),
            *("sslcrldir", "sslsni", "channel_binding", "gssencmode", "require_auth", "requirepeer"),
        )
    },
}


class BadUrl(StartupError):
    def __init__(self, problem: str, remedy: str) -> None:
        super().__init__(f"{problem}; {remedy}")


class _NotAUrl(BadUrl):
    def __init__(self) -> None:
        super().__init__(
            "database_url is not a URL",
            "write one that begins with postgresql://, with the password percent-encoded",
        )


@dataclass(frozen=True)
class Host:
    name: str | None
    """A name, an address or the folder of a socket. None leaves it to asyncpg's usual local places."""
    port: int

    def __str__(self) -> str:
        name = self.name or "localhost"
        return f"[{name}]:{self.port}" if ":" in name else f"{name}:{self.port}"


@dataclass(frozen=True, repr=False, kw_only=True)
class DatabaseUrl:
    """A parsed `database_url`. Neither its `str` nor its `repr` shows the password."""

    hosts: tuple[Host, ...]
    """At least one, and none twice."""
    user: str | None
    password: str | None
    database: str | None
    connect_timeout: int
    """For each host."""
    for_driver: Mapping[str, str]
    at_startup: Mapping[str, str]
    settings: Mapping[str, str]
    """The server's own, to be set once connected, because a pooler refuses or drops them at start-up."""
    is_ambiguous: bool
    """An unescaped character may have spilled the password into other parts, so none may be shown."""

    def __str__(self) -> str:
        if self.is_ambiguous:
            return "the database"
        return f"the database {','.join(map(str, self.hosts))}/{self.database or ''}".removesuffix("/")


def parse(text: str, environment: Mapping[str, str] = os.environ) -> DatabaseUrl:
    """Raises BadUrl, which never quotes the password."""
    if not (text := text.strip()):
        raise BadUrl("database_url is empty", "set it to a URL that begins with postgresql://")
    found = re.fullmatch(r"postgres(?:ql)?://([^/?#]*)(.*)", text, re.IGNORECASE | re.DOTALL)
    if not found or "\0" in unquote(text):
        raise _NotAUrl
    # urlsplit refuses a list of hosts that has an IPv6 address in it.
    parts = urlsplit(f"//host{found[2]}")._replace(netloc=found[1])
    is_ambiguous = "@" in re.sub(r"[?&](user|password)=[^&#]*", "", found[2])
    try:
        return _read(parts, environment, is_ambiguous)
    except BadUrl:
        if not is_ambiguous:
            raise
    except ValueError:
        pass
    raise _NotAUrl


def _read(parts: SplitResult, environment: Mapping[str, str], is_ambiguous: bool) -> DatabaseUrl:
    credentials, _, hosts = parts.netloc.partition("@") if "@" in parts.netloc else ("", "", parts.netloc)
    user, _, password = map(unquote, credentials.partition(":"))
    given = dict(parse_qsl(parts.query, strict_parsing=True))
    if given.get("ssl") == "true" or given.get("requiressl") == "1":
        given.setdefault("sslmode", "require")
    if "service" in given:
        given = _service(given["service"], environment) | given
    inherited = {name: environment[each] for name, each in _VARIABLES.items() if environment.get(each)}
    for name, value in (inherited | given).items():
        _check(name, value, f"{name} in database_url" if name in given else _VARIABLES[name])
    if "hostaddr" in given:
        if hosts or "host" in given:
            raise BadUrl("database_url has both a host and hostaddr, which is not supported", "keep one")
        given["host"] = given["hostaddr"]
    given = inherited | given
    if given.get("sslrootcert") == "system":
        given |= _system_authorities(given)

    at_startup = {
        "application_name": given.get("application_name")
        or given.get("fallback_application_name", "millpond-router")
    }
    settings = _settings_in(given.get("options", ""))
    if settings is None:
        # Some hosting services route by it.
        at_startup["options"], settings = given["options"], {}
    settings |= {name: value for name, value in given.items() if name not in _OF_LIBPQ}
    timeout = int(given.get("connect_timeout", 0))
    return DatabaseUrl(
        hosts=_hosts(hosts, given),
        user=user or given.get("user"),
        password=password or given.get("password"),
        database=unquote(parts.path[1:]) or given.get("dbname") or given.get("database"),
        # To libpq 0 means for ever, and the next host would never be tried.
        connect_timeout=timeout if timeout > 0 else CONNECT_TIMEOUT,
        for_driver={name: given[name] for name in _FOR_DRIVER if name in given},
        at_startup=at_startup,
        settings=settings,
        is_ambiguous=is_ambiguous,
    )


def _check(name: str, value: str, source: str) -> None:
    if name in _UNSUPPORTED:
        raise BadUrl(f"{source} is not supported", "remove it")
    if name in _CHOICES and value not in _CHOICES[name]:
        remedy = f"remove it, or set it to {' or '.join(_CHOICES[name])}"
        if name in ("channel_binding", "gssencmode"):
            remedy += ", and use sslmode=verify-full to be sure of the server"
        raise BadUrl(f"{source} is {value!r}, which is not supported", remedy)
    if name == "connect_timeout" and not re.fullmatch(r"-?[0-9]{1,9}", value):
        raise BadUrl(f"{source} is {value!r}", "give a whole number of seconds")


def _service(name: str, environment: Mapping[str, str]) -> dict[str, str]:
    file = environment.get("PGSERVICEFILE") or str(Path(environment.get("HOME", "~"), ".pg_service.conf"))
    services = configparser.ConfigParser(interpolation=None)
    try:
        services.read_string(Path(file).expanduser().read_text(encoding="utf-8"))
        return {key: value for key, value in services[name].items() if value}
    except OSError as error:
        cause = str(error.strerror).lower()
    except (configparser.Error, UnicodeError, RuntimeError):
        # The parser's own message quotes the line, which may be the password's.
        cause = "it is not a service file"
    except KeyError:
        cause = "it has no such section"
    raise BadUrl(f"cannot read the service {name!r} from {file}: {cause}", "correct it, or PGSERVICEFILE")


def _system_authorities(given: Mapping[str, str]) -> dict[str, str]:
    if given.get("sslmode", "verify-full") != "verify-full":
        raise BadUrl("sslrootcert=system lets in any public certificate", "set sslmode=verify-full")
    if not (bundle := ssl.get_default_verify_paths().cafile):
        raise BadUrl("sslrootcert=system finds no file of CAs on this machine", "give the CA's file")
    return {"sslmode": "verify-full", "sslrootcert": bundle}


def _settings_in(options: str) -> dict[str, str] | None:
    """None if it has more than `-c name=value` and `--name=value`."""
    settings, at = {}, 0
    while at < len(options):
        if not (found := _OPTION.match(options, at)):
            return None
        settings[found["name"].replace("-", "_")] = re.sub(r"\\(.)", r"\1", found["value"])
        at = found.end()
    return settings


def _hosts(in_url: str, given: Mapping[str, str]) -> tuple[Host, ...]:
    if in_url:
        listed = [_name_and_port(each) for each in in_url.split(",")]
        listed = [(unquote(name), port) for name, port in listed]
    else:
        listed = [
            (each, "") if each.startswith("/") or re.match(r"[^\[]*:.*:", each) else _name_and_port(each)
            for each in given.get("host", "").split(",")
        ]
    ports = given.get("port", "").split(",")
    if len(ports) == 1:
        ports *= len(listed)
    if len(ports) != len(listed):
        raise BadUrl(
            f"database_url has {len(ports)} ports for {len(listed)} hosts", "give one, or one for each"
        )
    hosts = [
        Host(name or None, int(own or port or 5432)) for (name, own), port in zip(listed, ports, strict=True)
    ]
    if not all(0 < host.port < 2**16 and (host.name or len(hosts) == 1) for host in hosts):
        raise _NotAUrl
    return tuple(dict.fromkeys(hosts))


def _name_and_port(text: str) -> tuple[str, str]:
    if not (found := _HOST.fullmatch(text.strip())):
        raise _NotAUrl
    return found["ipv6"] or found["name"], found["port"] or ""
