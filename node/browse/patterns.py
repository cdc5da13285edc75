"""Has git look for a caller's text, in files or in commits."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from millpond.cluster.errors import InvalidRequest, TooLarge
from millpond.cluster.git.refnames import cited, printable
from millpond.cluster.rpc.browse import Matching
from millpond.node.git.command import GitFailed

_BAD_PATTERN = re.compile(rb"fatal: (?:-e option|command line|header), '(?:.*': (.{1,200})$)?")
_SPECIAL = re.compile(rb"[.[\\()*+?{|^$]")


class Patterns:
    """The texts of one git command, by the option that goes before each. Git's stderr must go to `note`."""

    def __init__(self, matching: Matching, texts: Mapping[str, bytes | None]) -> None:
        self._matching = matching
        self._texts = {option: text for option, text in texts.items() if text}
        self._complaint: re.Match[bytes] | None = None

    @property
    def options(self) -> list[str]:
        texts, is_regex = self._texts, self._matching.is_regex
        # Git hands a fixed string to PCRE between \Q and \E, so an \E of its own would end the quotation.
        if not is_regex and any(rb"\E" in text for text in texts.values()):
            texts, is_regex = (
                {option: _SPECIAL.sub(rb"\\\g<0>", text) for option, text in texts.items()},
                True,
            )
        return [
            "--extended-regexp" if is_regex else "--fixed-strings",
            *(["-i"] * self._matching.ignores_case),
            *(option + os.fsdecode(text) for option, text in texts.items()),
        ]

    @property
    def environment(self) -> dict[str, str]:
        """In the C locale git knows the case of ASCII letters alone, and takes `[éè]` for four bytes."""
        joined = b"\n".join(self._texts.values())
        is_utf8 = joined.decode(errors="ignore").encode() == joined
        is_needed = self._matching != Matching() and is_utf8 and not joined.isascii()
        return {"LC_ALL": "C.UTF-8"} if is_needed else {}

    def note(self, stderr_line: bytes) -> None:
        self._complaint = self._complaint or _BAD_PATTERN.match(stderr_line)

    @contextmanager
    def refusing_bad(self) -> Iterator[None]:
        """Git's message quotes the pattern, which must not be taken for a sign of damage."""
        try:
            yield
        except GitFailed as failure:
            named = " or ".join(map(cited, self._texts.values()))
            if self._complaint:
                # Git cuts a long message before the cause.
                why = f": {printable(self._complaint[1])}" if self._complaint[1] else ""
                raise InvalidRequest(f"bad regular expression in {named}{why}") from None
            if failure.crashed and self._texts and self._matching.is_regex:
                raise TooLarge(f"git ran out of stack while it looked for {named}; simplify it") from None
            raise
