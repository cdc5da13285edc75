"""Reads a view's objects in a worker: with pygit2, and with git once that has failed. Every method blocks."""

import os
import subprocess
from collections.abc import Generator, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import pygit2

from millpond.node.browse.errors import Absent
from millpond.node.git.command import Git, Unreadable
from millpond.node.git.process import CHUNK

_KINDS = {1: "commit", 2: "tree", 3: "blob", 4: "tag"}
_SHA1_WIDTH = 40


class Header(NamedTuple):
    kind: str
    size: int


class ObjectReader:
    """It is opened for one task, so that an idle worker keeps no retired pack on the disk."""

    def __init__(self, git: Git, view: Path) -> None:
        self._git = git
        self._view = view
        self._batch: subprocess.Popen[bytes] | None = None
        self._database: pygit2.Odb | None = None
        with suppress(pygit2.GitError, OSError, ValueError):
            self._database = pygit2.Odb(str(view / "objects"))

    def header(self, oid: bytes) -> Header | None:
        if database := self._quick(oid):
            try:
                kind, size = database.read_header(oid.decode())
                return Header(_KINDS[kind], size)
            except KeyError:
                # pygit2 says the same of what is in a pack that it cannot open.
                pass
            except (pygit2.GitError, OSError, ValueError):
                self._database = None
        return self._ask(b"info", oid)

    def read(self, oid: bytes) -> bytes:
        if database := self._quick(oid):
            try:
                return bytes(database.read(oid.decode())[1])
            except (KeyError, pygit2.GitError, OSError, ValueError):
                self._database = None
        if (header := self._ask(b"contents", oid)) is None:
            raise Absent(oid)
        assert self._batch and self._batch.stdout
        data = self._batch.stdout.read(header.size)
        if self._batch.stdout.read(1) != b"\n":
            raise Unreadable
        return data

    def from_git(self, *args: str, paths: Iterable[bytes]) -> Generator[bytes, None, None]:
        """Git's output for these paths, where an empty one is the root. A failure only ends it early."""
        command = ("--literal-pathspecs", *args, "--", *map(os.fsdecode, filter(None, paths)))
        with self._git.popen(self._view, *command) as process:
            assert process.stdout
            try:
                while chunk := os.read(process.stdout.fileno(), CHUNK):
                    yield chunk
            finally:
                process.kill()

    def close(self) -> None:
        self._database = None
        if self._batch:
            with suppress(BrokenPipeError), self._batch:
                self._batch.kill()

    def _quick(self, oid: bytes) -> pygit2.Odb | None:
        """pygit2 knows SHA-1 alone."""
        return self._database if len(oid) == _SHA1_WIDTH else None

    def _ask(self, command: bytes, oid: bytes) -> Header | None:
        self._batch = batch = self._batch or self._git.popen(self._view, "cat-file", "--batch-command")
        assert batch.stdin and batch.stdout
        with suppress(BrokenPipeError):
            batch.stdin.write(b"%b %b\n" % (command, oid))
            batch.stdin.flush()
        match batch.stdout.readline().split():
            case [_, b"missing"]:
                return None
            case [_, kind, size]:
                return Header(kind.decode(), int(size))
        raise Unreadable
