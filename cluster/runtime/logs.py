"""A daemon's log: one line for each event, as text or JSON, without secrets."""

import logging
import re
import sys

import structlog
from aiohttp.http import HttpProcessingError
from structlog.typing import EventDict, Processor

from millpond.cluster.redaction import redacted
from millpond.cluster.runtime import request_ids

_NEEDS_QUOTES = re.compile(r"""[ \t=\r\n"']""")
_LEADING = ("timestamp", "level", "event")


def configure(name: str, log_format: str) -> None:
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


def _without_the_request(record: logging.LogRecord) -> bool:
    """aiohttp quotes the line that it cannot parse, and that may be the one with the credentials."""
    if record.exc_info and isinstance(error := record.exc_info[1], HttpProcessingError):
        record.msg, record.args = f"{record.getMessage()}: malformed HTTP ({type(error).__name__})", ()
        record.exc_info = None
    return True


def text_renderer(*, colors: bool) -> Processor:
    """structlog's console format. Its own renderer would take a fifth of the time of a small request."""
    console = structlog.dev.ConsoleRenderer(colors=colors, exception_formatter=structlog.dev.plain_traceback)

    def render(logger: object, method: str, event: EventDict) -> str:
        if colors or event["event"] != "request":
            return console(logger, method, event)
        timestamp, level, name = map(event.pop, _LEADING)
        facts = " ".join([f"{key}={_shown(value)}" for key, value in sorted(event.items())])
        return f"{timestamp} [{level:9}] {name:30} {facts}"

    return render


def _shown(value: object) -> str:
    return value if isinstance(value, str) and not _NEEDS_QUOTES.search(value) else repr(value)
