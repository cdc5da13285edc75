"""The results of `millpond doctor`'s checks."""

from typing import Literal

import msgspec

from millpond.cluster.redaction import redacted

Check = Literal["config", "git", "database", "peers", "certificates", "disk"]
Level = Literal["ok", "warning", "problem"]


class Finding(msgspec.Struct, frozen=True):
    """One line of the report. `subject` is the daemon or the cluster that it is about."""

    subject: str
    check: Check
    level: Level
    message: str
    fix: str | None


class Findings:
    """Collects the findings about one daemon, or about a cluster. Credentials in them are redacted."""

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
        """Add a problem for an error. `fix` is used unless the message ends with advice of its own."""
        message, _, own = str(error).partition("; ")
        self.problem(check, message, own or fix)

    def withdraw(self, check: Check) -> None:
        """Remove the findings of one check."""
        self.all = [each for each in self.all if each.check != check]

    def _add(self, check: Check, level: Level, message: str, fix: str | None) -> None:
        self.all.append(Finding(self._subject, check, level, redacted(message), fix and redacted(fix)))
