"""What commands print: columns for people, JSON for scripts."""

import codecs
import io
import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta

import msgspec

from millpond.cluster.api.models import Job
from millpond.tools.formatting import printable

_NOTHING = "-"
_STATE_COLOURS = {
    **dict.fromkeys(["healthy", "online", "current", "sound", "done"], "green"),
    **dict.fromkeys(["degraded", "behind", "draining", "drained", "repaired", "cancelled"], "yellow"),
    **dict.fromkeys(["unavailable", "offline", "damaged", "failed"], "red"),
}


def escape_what_stdout_cannot_encode() -> None:
    """Python does this only for stderr. Escapes take JSON's form, so that a line of JSON stays valid."""
    if not isinstance(sys.stdout, io.TextIOWrapper) or sys.stdout.errors not in ("strict", "surrogateescape"):
        return
    # This is so in the C locale. A path in a command to paste must then keep its original bytes.
    keeps_bytes = sys.stdout.errors == "surrogateescape"

    def escape(error: UnicodeError) -> tuple[str | bytes, int]:
        assert isinstance(error, UnicodeEncodeError)
        letter = error.object[error.start]
        if keeps_bytes and "\udc80" <= letter <= "\udcff":
            return letter.encode(errors="surrogateescape"), error.start + 1
        return json.dumps(letter)[1:-1], error.start + 1

    codecs.register_error("millpond-escape", escape)
    sys.stdout.reconfigure(errors="millpond-escape")


def print_json(value: object) -> None:
    try:
        data = msgspec.json.encode(value)
    except UnicodeEncodeError:
        # A path or an argument has bytes that the locale could not decode. They may be UTF-8 all the same.
        text = json.dumps(msgspec.to_builtins(value), ensure_ascii=False)
        data = text.encode(errors="surrogateescape").decode(errors="replace").encode()
    # As bytes, because JSON is UTF-8 whatever the locale.
    sys.stdout.buffer.write(msgspec.json.format(data) + b"\n")


def report(value: object, as_json: bool, sentence: str) -> None:
    """Print `value` as JSON, or else `sentence`."""
    if as_json:
        print_json(value)
    else:
        print(printable(sentence))


def print_warning(message: str) -> None:
    print(f"millpond: {printable(message)}", file=sys.stderr)


def print_text(text: str, indent: str = "") -> None:
    """Print a message or a file. Of its control characters, only tabs and line feeds reach the terminal."""
    for line in text.removesuffix("\n").split("\n") if text else ():
        print(indent + "\t".join(map(printable, line.split("\t"))))


def spelled_out(text: str, exact: bytes | None) -> str:
    """The API's fields `x` and `x_base64` as one text, with `\\xff` for a byte that is not UTF-8."""
    return text if exact is None else exact.decode(errors="backslashreplace")


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [list(headings), *([_cell(value) for value in row] for row in rows)]
    if sys.stdout.isatty():
        _print_for_terminal(cells)
    else:
        _print_aligned(cells)


def print_fields(fields: Mapping[str, object]) -> None:
    _print_aligned([[f"{name}:", _cell(value)] for name, value in fields.items()])


def size(count: int | None) -> str | None:
    if count is None:
        return None
    power = min(max(count.bit_length() - 1, 0) // 10, 5)
    return f"{count / 1024**power:.1f} {'KMGTP'[power - 1]}iB" if power else f"{count} B"


def size_in_objects(total: int, objects: int) -> str:
    return f"{size(total)} in {objects:,} object{'s' * (objects != 1)}"


def local_time(moment: datetime | None) -> str | None:
    return moment.astimezone().isoformat(" ", "seconds") if moment else None


def describe_progress(job: Job) -> str:
    """How far a job is, how fast it goes and how long it has left, as far as these are known."""
    progress, parts = job.progress, []
    if progress.items_total > 1:
        parts.append(f"{progress.items_done}/{progress.items_total}")
    if progress.bytes_total:
        parts.append(f"{size(progress.bytes_done)} of {size(progress.bytes_total)}")
    elif progress.bytes_done:
        parts.append(f"{size(progress.bytes_done)}")
    if job.state == "running" and progress.bytes_per_second:
        parts.append(f"{size(progress.bytes_per_second)}/s")
    if job.state == "running" and progress.seconds_left is not None:
        parts.append(f"{timedelta(seconds=progress.seconds_left)} left")
    return ", ".join(parts)


def _cell(value: object) -> str:
    return _NOTHING if value is None else printable(str(value))


def _print_aligned(cells: list[list[str]]) -> None:
    from rich.cells import cell_len, set_cell_size

    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(set_cell_size, row, widths)).rstrip())


def _print_for_terminal(cells: list[list[str]]) -> None:
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    headings, *rows = cells
    table = Table(*(Column(heading, overflow="fold") for heading in headings), box=None, pad_edge=False)
    for row in rows:
        pairs = zip(headings, row, strict=True)
        table.add_row(
            *(Text(cell, _STATE_COLOURS.get(cell, "") if of == "STATE" else "") for of, cell in pairs)
        )
    Console().print(table)
