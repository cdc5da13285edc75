"""A daemon's log: one line for each event, as text or JSON, without secrets."""

import asyncio
import json
import logging
import re
import sys
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import partial

import structlog
from aiohttp.http import HttpProcessingError
from structlog.typing import EventDict, Processor

from millpond.cluster.redaction import redacted
from millpond.cluster.runtime import request_ids

_NEEDS_QUOTES = re.compile(r"""[ \t=\r\n"']""")

_log = structlog.get_logger()


def configure(name: str, log_format: str) -> None:
    global _request_lines
    _request_lines = None if sys.stderr.isatty() else _RequestLines(name, log_format)
    # Neither renderer prints local variables, which may hold secrets.
    renderers: list[Processor] = (
        [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
        if log_format == "json"
        else [text_renderer(colors=sys.stderr.isatty())]
    )

    renderers.append(lambda _logger, _level, line: redacted(str(line)))

    def add_daemon(_logger: object, _level: str, event: EventDict) -> EventDict:
        return {**event, "daemon": name}

    stamps: list[Processor] = [
        add_daemon,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
    ]
    structlog.configure(
        processors=[request_ids.add_to_log, *stamps, *renderers],
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
        logger_factory=structlog.WriteLoggerFactory(sys.stderr),
        cache_logger_on_first_use=True,
    )
    # Libraries' log lines get the same format.
    handler = logging.StreamHandler()
    handler.addFilter(_without_the_request)
    finish = [structlog.stdlib.ProcessorFormatter.remove_processors_meta, *renderers]
    handler.setFormatter(structlog.stdlib.ProcessorFormatter(processors=finish, foreign_pre_chain=stamps))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])


class _RequestLines:
    """Writes the lines of one turn of the event loop together, in the format of all others.

    Through structlog, a line would take a tenth of the time of a small push.
    """

    def __init__(self, name: str, log_format: str) -> None:
        self._name = name
        self._is_json = log_format == "json"
        self._waiting: list[dict[str, object]] = []

    def add(self, facts: dict[str, object]) -> None:
        if not self._waiting:
            asyncio.get_running_loop().call_soon(self._write)
        self._waiting.append(facts)

    def _write(self) -> None:
        waiting, self._waiting = self._waiting, []
        timestamp = datetime.now(UTC).isoformat().replace("+00:00", "Z")
        sys.stderr.write(redacted("".join([self._line(facts, timestamp) for facts in waiting])))
        sys.stderr.flush()

    def _line(self, facts: dict[str, object], timestamp: str) -> str:
        if self._is_json:
            stamps = {"event": "request", "daemon": self._name, "level": "info", "timestamp": timestamp}
            return json.dumps(facts | stamps) + "\n"
        return request_line(timestamp, facts | {"daemon": self._name}) + "\n"


_request_lines: _RequestLines | None = None


def log_request(facts: dict[str, object]) -> None:
    """The line is written after the response has been sent."""
    if _request_lines:
        _request_lines.add(facts)
    else:
        asyncio.get_running_loop().call_soon(partial(_log.info, "request", **facts))


def _without_the_request(record: logging.LogRecord) -> bool:
    """aiohttp quotes the line that it cannot parse, and that may be the one with the credentials."""
    if record.exc_info and isinstance(error := record.exc_info[1], HttpProcessingError):
        record.msg, record.args = f"{record.getMessage()}: malformed HTTP ({type(error).__name__})", ()
        record.exc_info = None
    return True


def text_renderer(*, colors: bool) -> Processor:
    return structlog.dev.ConsoleRenderer(colors=colors, exception_formatter=structlog.dev.plain_traceback)


def request_line(timestamp: str, facts: Mapping[str, object]) -> str:
    """What `text_renderer` makes of a request, without colors."""
    shown = " ".join([f"{key}={_shown(value)}" for key, value in sorted(facts.items())])
    return f"{timestamp} [{'info':9}] {'request':30} {shown}"


def _shown(value: object) -> str:
    return value if isinstance(value, str) and not _NEEDS_QUOTES.search(value) else repr(value)
