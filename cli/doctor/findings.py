"""What `millpond doctor` has to say."""

from typing import Literal

import msgspec

from millpond.cluster.redaction import redacted

Check = Literal["config", "git", "database", "peers", "certificates", "disk"]
Level = Literal["ok", "warning", "problem"]


class Finding(msgspec.Struct, frozen=True):
    subject: str
    check: Check
    level: Level
    message: str
    fix: str | None


class Findings:
    """About one daemon, or about a cluster."""

    def __init__(self, subject: str) -> None:
        self._subject = subject
        self.all: list[Finding] = []

    def ok(self, check: Check, message: str) -> None:
        self._add(check, "ok", message, None)

    def warning(self, check: Check, message: str, fix: str) -> None:
        self._add(check, "warning", message, fix)

    def problem(self, check: Check, message: str, fix: str) -> None:
        self._add(check, "problem", message, fix)

    def failure(self, check: Check, error: Exception, fix: str) -> None:
        """`fix` is for an error that does not end with its own."""
        message, _, own = str(error).partition("; ")
        self.problem(check, message, own or fix)

    def withdraw(self, check: Check) -> None:
        self.all = [each for each in self.all if each.check != check]

    def _add(self, check: Check, level: Level, message: str, fix: str | None) -> None:
        self.all.append(Finding(self._subject, check, level, redacted(message), fix and redacted(fix)))
