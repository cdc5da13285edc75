"""Reads a daemon's TOML file, and the secrets that it points to, however an editor saved them."""

import codecs
import difflib
import os
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Literal, TypeVar

import msgspec

from millpond.cluster.errors import StartupError

MIN_SECRET_LENGTH = 16


class Config(msgspec.Struct, frozen=True, kw_only=True):
    """Base of the daemons' settings. `__post_init__` may raise ValueError to refuse a value."""

    log_format: Literal["text", "json"] = "text"


C = TypeVar("C", bound=Config)


class Duration(float):
    """Seconds, written as a number or as `250ms`, `30s`, `5m`, `2h`, `14d` or `2w`."""


class Size(int):
    """Bytes, written as a number or as `64KiB`, `8GiB` or `100MB`."""


class Address:
    """Where to listen, written as `host:port` or `[::1]:port`."""

    def __init__(self, text: str) -> None:
        host, _, port = text.strip().rpartition(":")
        if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 65536:
            raise ValueError(f"'{text}' is not an address such as 127.0.0.1:8400")
        self.host, self.port = host.strip("[]"), int(port)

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
    """For a message that names a limit."""
    power = min(max(size.bit_length() - 1, 0) // 10, 4)
    return f"{size / 1024**power:.4g} {'KMGT'[power - 1]}iB" if power else f"{size} bytes"


def read_text(path: Path, what: str) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise StartupError(f"cannot read the {what} {path}: {error.strerror}") from None
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return re.sub(r"\r+\n?", "\n", data.decode(encoding))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise StartupError(f"line {line} of the {what} {path} is not UTF-8; save it as UTF-8") from None


def read_secret(path: Path, what: str) -> str:
    secret = read_text(path, what).strip()
    if len(secret) < MIN_SECRET_LENGTH:
        raise StartupError(f"the {what} in {path} must have at least {MIN_SECRET_LENGTH} characters")
    return secret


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


def load(path: Path, kind: type[C]) -> C:
    """Relative paths in the file are taken from the file's own folder."""

    def convert(wanted: type, value: object) -> object:
        if wanted is Duration:
            return parse_duration(value)
        if wanted is Size:
            return parse_size(value)
        if not isinstance(value, str):
            raise TypeError(f"{value!r} must be text in quotes")
        return Address(value) if wanted is Address else _path(value, path.absolute().parent)

    table = read_table(path)
    try:
        for key in table:
            if key not in kind.__struct_fields__:
                (nearest,) = difflib.get_close_matches(key, kind.__struct_fields__, n=1, cutoff=0)
                raise ValueError(f"'{key}' is not a setting; the nearest is '{nearest}'")
        return msgspec.convert(table, kind, strict=False, dec_hook=convert)
    except (ValueError, msgspec.ValidationError) as error:
        problem = str(error).replace("Object missing required field", "missing setting").replace("`$.", "`")
        raise StartupError(f"{path}: {problem}") from None
