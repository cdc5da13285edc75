"""Reads a daemon's TOML file, and the secrets that it points to, however an editor saved them."""

import codecs
import difflib
import ipaddress
import os
import re
import stat
import tomllib
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal, TypeVar, get_args, get_origin

import msgspec

from millpond.cluster.config.env import overrides, variable
from millpond.cluster.errors import StartupError
from millpond.cluster.redaction import hide, redacted

MIN_SECRET_LENGTH = 16
_LOOKS_SECRET = re.compile(r"/(mp_)?[A-Za-z0-9+=]{32,}$|-----BEGIN")


class Config(msgspec.Struct, frozen=True, kw_only=True):
    """Base of the daemons' settings. `__post_init__` may raise ValueError to refuse a value."""

    role: ClassVar[str]

    cluster_secret_file: Path
    cluster_ca_file: Path | None = None
    cluster_cert_file: Path | None = None
    cluster_key_file: Path | None = None
    allow_plain_http: bool = False
    log_format: Literal["text", "json"] = "text"

    def __post_init__(self) -> None:
        if (self.cluster_ca_file or self.cluster_key_file) and not self.cluster_cert_file:
            raise ValueError("cluster_ca_file and cluster_key_file need cluster_cert_file beside them")
        if self.cluster_cert_file and not self.cluster_ca_file:
            raise ValueError("cluster_cert_file needs cluster_ca_file, by which the others are checked")

    @property
    def certified_host(self) -> str | None:
        """The host name that the other daemons expect in this daemon's certificate, if it is known."""
        return None

    @property
    def private_files(self) -> list[Path]:
        return list(filter(None, [self.cluster_secret_file, self.cluster_key_file or self.cluster_cert_file]))

    def require_loopback(self, setting: str, address: "Address", remedy: str) -> None:
        """Refuse to serve an address beyond loopback without TLS, unless `allow_plain_http` is set."""
        if not address.is_loopback and not self.allow_plain_http:
            raise ValueError(
                f"{setting} is {address}, which is beyond loopback, and has no TLS; set {remedy} "
                "(`millpond cert issue` makes certificates), or set allow_plain_http = true "
                "on a network that you trust"
            )


C = TypeVar("C", bound=Config)


class Duration(float):
    """Seconds, written as a number or as `250ms`, `30s`, `5m`, `2h`, `14d` or `2w`."""


class Size(int):
    """Bytes, written as a number or as `64KiB`, `8GiB` or `100MB`."""


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Address:
    """Where to listen, written as `host:port` or `[::1]:port`."""

    def __init__(self, text: str) -> None:
        host, _, port = text.strip().rpartition(":")
        if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 65536:
            raise ValueError(f"'{text}' is not an address such as 127.0.0.1:8400")
        self.host, self.port = host.strip("[]"), int(port)

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


_SECONDS = {"": 1, "ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_BYTES = {"": 1, "b": 1} | {
    f"{prefix}{unit}": base**power
    for power, prefix in enumerate("kmgt", 1)
    for unit, base in (("b", 1000), ("ib", 1024))
}


def _quantity(value: object, units: dict[str, float] | dict[str, int], example: str) -> float:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([a-z]*)", str(value).strip().lower())
    if not match or match[2] not in units:
        raise ValueError(f"'{value}' is not {example}")
    return float(match[1]) * units[match[2]]


def parse_duration(value: object) -> Duration:
    return Duration(_quantity(value, _SECONDS, "a duration such as 30s or 14d"))


def parse_size(value: object) -> Size:
    return Size(_quantity(value, _BYTES, "a size such as 64MiB or 8GB"))


def in_units(size: int) -> str:
    """A size as a message shows it, such as `1.5 GiB`."""
    power = min(max(size.bit_length() - 1, 0) // 10, 4)
    return f"{size / 1024**power:.4g} {'KMGT'[power - 1]}iB" if power else f"{size} bytes"


def is_a_secret_itself(path: Path) -> bool:
    """Whether a secret seems to have been given in place of the path of its file."""
    return bool(_LOOKS_SECRET.search(str(path))) and not os.path.lexists(path)


def read_text(path: Path, what: str) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        if is_a_secret_itself(path):
            raise StartupError(f"cannot read the {what}: give its file's path, not its contents") from None
        raise StartupError(f"cannot read the {what} {path}: {error.strerror}") from None
    try:
        return decode_text(data)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise StartupError(f"line {line} of the {what} {path} is not UTF-8; save it as UTF-8") from None


def decode_text(data: bytes, errors: str = "strict") -> str:
    """A file as an editor or a shell on any system saves it."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    return re.sub(r"\r+\n?", "\n", data.decode(encoding, errors))


def read_secret(path: Path, what: str) -> str:
    return checked_secret(read_text(path, what), path, what)


def checked_secret(text: str, path: Path, what: str) -> str:
    secret = text.strip()
    if len(secret) < MIN_SECRET_LENGTH:
        raise StartupError(f"the {what} in {path} must have at least {MIN_SECRET_LENGTH} characters")
    hide(secret)
    return secret


def is_open_to_all(path: Path) -> bool:
    try:
        return bool(path.stat().st_mode & stat.S_IROTH)
    except OSError:
        return False


def read_table(path: Path) -> dict[str, object]:
    text = read_text(path, "config file")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise StartupError(f"{path}: {error}{_lookalike(text, str(error))}") from None


def _lookalike(text: str, problem: str) -> str:
    """Text from a web page or a word processor has spaces and quotes that only look like TOML's."""
    place = re.search(r"at line (\d+), column (\d+)", problem)
    letter = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
    if letter.isascii():
        return ""
    return f": found a {unicodedata.name(letter, 'special character').lower()}; type it again in plain ASCII"


def _path(value: str, folder: Path) -> Path:
    if not value.strip() or "\0" in value:
        raise ValueError(f"{value!r} is not a path")
    try:
        os.fsencode(value)
        return folder / Path(value).expanduser()
    except UnicodeEncodeError:
        raise ValueError(f"{value!a} cannot be a path in this locale; use a UTF-8 one") from None
    except RuntimeError:
        raise ValueError(f"the home folder in '{value}' is unknown") from None


def load(path: Path | None, kind: type[C], environment: Mapping[str, str] = os.environ) -> C:
    """Environment variables override the file. Relative paths in the file start at the file's own folder."""
    table = read_table(path) if path else {}
    given = overrides(kind.role, kind.__struct_fields__, environment)
    types = {field.name: field.type for field in msgspec.structs.fields(kind)}
    values = {}
    for key, value in table.items():
        assert path is not None
        if key not in types:
            (nearest,) = difflib.get_close_matches(key, types, n=1, cutoff=0)
            raise _config_error(path, f"'{key}' is not a setting; the nearest is '{nearest}'")
        try:
            if key not in given:
                values[key] = _convert(value, types[key], path.absolute().parent)
        except msgspec.ValidationError as error:
            raise _config_error(path, f"{str(error).partition(' - at `$')[0]} - at `{key}`") from None
    for key, text in given.items():
        try:
            values[key] = _convert(_from_text(text, types[key]), types[key], Path())
        except msgspec.ValidationError as error:
            raise _config_error(variable(kind.role, key), str(error)) from None
    for field in msgspec.structs.fields(kind):
        if field.required and field.name not in values:
            remedy = (
                f"put it in {'the' if path else 'a --config'} file, or set {variable(kind.role, field.name)}"
            )
            raise _config_error(path or "the environment", f"missing setting `{field.name}`; {remedy}")
    try:
        return kind(**values)
    except ValueError as error:
        blamed = [variable(kind.role, key) for key in given if re.search(rf"\b{key}\b", str(error))]
        sources = [str(path), *blamed] if path else blamed or ["the environment"]
        raise _config_error(" and ".join(sources), str(error)) from None


def _config_error(source: Path | str, problem: str) -> StartupError:
    return StartupError(redacted(f"{source}: {problem}"))


def _from_text(text: str, kind: object) -> object:
    if get_origin(kind) is tuple:
        return re.findall(r"[^\s,]+", text)
    if kind is bool and text.lower() in ("yes", "on", "no", "off"):
        return text.lower() in ("yes", "on")
    return text


def _convert(value: object, kind: Any, folder: Path) -> Any:
    def convert(kind: type, value: object) -> object:
        if kind is Duration:
            return parse_duration(value)
        if kind is Size:
            return parse_size(value)
        if not isinstance(value, str):
            raise TypeError(f"{value!r} must be text in quotes")
        return Address(value) if kind is Address else _path(value, folder.absolute())

    if get_origin(kind) is Literal and value not in get_args(kind):
        choices = ", ".join(f'"{each}"' for each in get_args(kind))
        raise msgspec.ValidationError(f"{value!r} must be one of {choices}")
    return msgspec.convert(value, kind, strict=False, dec_hook=convert)
