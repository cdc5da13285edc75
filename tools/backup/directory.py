"""A backup directory, in a folder or a bucket: its format, its key and its manifests.

A backup exists from the moment that its manifest has its name, and all that it needs is durable by then.
"""

import hashlib
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TypeVar

import msgspec

from millpond.cluster.api.models import AccessExport
from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.cluster.state.records import File
from millpond.tools.backup.encryption import Encoding, Encrypted, KeyCheck, NotAuthentic, Plain
from millpond.tools.backup.files import FileStore
from millpond.tools.backup.format import ENCRYPTED_FORMAT, FORMAT, Damaged, Manifest, Network
from millpond.tools.backup.keys import WrongKey, parse_key
from millpond.tools.backup.stores.interface import MARKER, Store
from millpond.tools.backup.stores.locations import Location, store_at

T = TypeVar("T")

_MARKER_COPY = "millpond-backup.copy.json"
"""Only an encrypted directory has it. Without the salt in its marker, the key would be of no use."""


class _Version(msgspec.Struct, frozen=True):
    format: int


class _Marker(_Version, frozen=True, omit_defaults=True):
    key: KeyCheck | None = None


class _Checksummed(msgspec.Struct, frozen=True):
    sha256: str
    backup: msgspec.Raw


class BackupDirectory:
    """An open backup directory. Get one from `for_reading` or `for_writing`, which hold its lock."""

    def __init__(self, store: Store, encoding: Encoding) -> None:
        self.store = store
        self.path = store.describe()
        self.files = FileStore(store, encoding)
        self.is_encrypted = isinstance(encoding, Encrypted)
        self._encoding = encoding

    @classmethod
    @contextmanager
    def for_reading(
        cls, path: Location, key: str | None = None, *, locked: bool = True
    ) -> Iterator["BackupDirectory"]:
        store, secret = store_at(path), None if key is None else parse_key(key)
        _require_marker_beside_copy(store)
        if not store.exists(MARKER):
            raise NotFound(f"{store.describe()} is not a backup directory")
        with store.reading() if locked else nullcontext():
            yield cls(store, _encoding_of(store, secret))

    @classmethod
    @contextmanager
    def for_writing(cls, path: Location, key: str | None = None) -> Iterator["BackupDirectory"]:
        store, secret = store_at(path), None if key is None else parse_key(key)
        _require_marker_beside_copy(store)
        with store.writing():
            encoding = _encoding_of(store, secret) if store.exists(MARKER) else _begin(store, secret)
            if isinstance(encoding, Encrypted) and not store.exists(_MARKER_COPY):
                store.commit(_MARKER_COPY, b"".join(store.read(MARKER)))
            yield cls(store, encoding)

    def numbers(self) -> list[int]:
        """The numbers of the backups, oldest first."""
        names = (name for name, _ in self.store.list("backups"))
        found = (re.fullmatch(r"backups/([0-9]{6}|[1-9][0-9]{6,})\.json", name) for name in names)
        return sorted(int(each[1]) for each in found if each)

    def choose(self, number: int | None) -> int:
        """Check that backup `number` exists, or with None return the number of the newest."""
        if not (numbers := self.numbers()):
            raise NotFound(f"{self.path} holds no finished backup")
        if number is not None and number not in numbers:
            raise NotFound(f"{self.path} has no backup {number}; see `millpond backup --list`")
        return numbers[-1] if number is None else number

    def manifest(self, number: int) -> Manifest:
        name = _manifest_name(number)
        path, stored = self.store.describe(name), b"".join(self.store.read(name))
        try:
            data = b"".join(self._encoding.decode(name, len(stored), [stored]))
            checksummed = msgspec.json.decode(data, type=_Checksummed)
            if hashlib.sha256(checksummed.backup).hexdigest() != checksummed.sha256:
                raise NotAuthentic
            return msgspec.json.decode(checksummed.backup, type=Manifest)
        except NotAuthentic:
            raise Damaged(f"{path} does not match its checksum") from None
        except ValueError as error:
            raise Damaged(f"{path} cannot be read: {error}") from None

    def network(self, file: File) -> Network:
        return self._decode(file, Network)

    def access(self, file: File) -> AccessExport:
        return self._decode(file, AccessExport)

    def commit(self, manifest: Manifest) -> int:
        """Make the backup exist, and return its number."""
        number, data = max(self.numbers(), default=0) + 1, msgspec.json.encode(manifest)
        data = msgspec.json.encode(_Checksummed(hashlib.sha256(data).hexdigest(), msgspec.Raw(data))) + b"\n"
        name = _manifest_name(number)
        self.store.commit(name, b"".join(self._encoding.encode(name, len(data), [data])))
        return number

    def delete(self, number: int) -> None:
        """Delete a manifest durably, so that no crash brings back a backup whose files are gone."""
        self.store.delete([_manifest_name(number)], durably=True)

    def _decode(self, file: File, kind: type[T]) -> T:
        try:
            return msgspec.json.decode(b"".join(self.files.read(file)), type=kind)
        except ValueError as error:
            path = self.files.describe(file)
            raise Damaged(f"{path} cannot be read; if a newer release wrote it, upgrade: {error}") from None


def _manifest_name(number: int) -> str:
    return f"backups/{number:06}.json"


def _begin(store: Store, key: bytes | None) -> Encoding:
    encrypted = None if key is None else Encrypted(key)
    marker = _Marker(ENCRYPTED_FORMAT, encrypted.key_check) if encrypted else _Marker(FORMAT)
    store.commit(MARKER, msgspec.json.encode(marker) + b"\n")
    return encrypted or Plain()


def _require_marker_beside_copy(store: Store) -> None:
    if not store.exists(MARKER) and store.exists(_MARKER_COPY):
        raise Damaged(f"{store.describe(MARKER)} is missing; copy {_MARKER_COPY} to that name")


def _encoding_of(store: Store, key: bytes | None) -> Encoding:
    path, data = store.describe(), b"".join(store.read(MARKER))
    copy = b"".join(store.read(_MARKER_COPY)) if store.exists(_MARKER_COPY) else None
    if copy is not None:
        advice = f"copy {_MARKER_COPY} over it"
    elif key is None and b"salt" not in data:
        advice = f'without encryption it should read {{"format":{FORMAT}}}'
    else:
        advice = "take it from a copy of the directory"
    damaged = Damaged(f"{store.describe(MARKER)} is damaged; {advice}")
    try:
        if (found := msgspec.json.decode(data, type=_Version).format) not in (FORMAT, ENCRYPTED_FORMAT):
            if copy not in (None, data):
                raise damaged
            raise InvalidRequest(
                f"{path} has format {found}, and this release reads {FORMAT} and {ENCRYPTED_FORMAT}; upgrade"
            )
        check = msgspec.json.decode(data, type=_Marker).key
    except ValueError:
        raise damaged from None
    if (found == ENCRYPTED_FORMAT) != (check is not None) or (check and not check.is_sound):
        raise damaged
    if check is None:
        # Or whoever can write there could turn the encryption off, or have their own backup restored.
        if key is not None:
            raise InvalidRequest(
                f"{path} is not encrypted, and a key was given; leave the key out, or use a new directory"
            )
        return Plain()
    if key is None:
        raise WrongKey(f"{path} is encrypted; give its key with --key-file or MILLPOND_BACKUP_KEY")
    if (encrypted := Encrypted(key, check.salt)).key_check != check:
        raise WrongKey(f"the key is wrong: {path} was encrypted with another one")
    return encrypted
