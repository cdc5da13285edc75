"""Which bytes of a file a request asks for, by the rules of RFC 9110. Pure."""

import re

from millpond.cluster.errors import RangeNotSatisfiable

_SPEC = re.compile(r"([0-9]*)-([0-9]*)")
_MAX_DIGITS = 30


def requested(header: str, size: int) -> range | None:
    """None if the whole file is to be sent: the header is malformed, or asks for several separate parts."""
    unit, _, listed = header.partition("=")
    specs = [_SPEC.fullmatch(each) for spec in listed.split(",") if (each := spec.strip(" \t"))]
    if unit.lower() != "bytes" or not specs:
        return None
    spans = []
    for spec in specs:
        if spec is None or spec[0] == "-":
            return None
        first, last = _number(spec[1]), _number(spec[2])
        if not spec[1]:
            if last and not size:
                # That is satisfiable, but no Content-Range can describe it.
                return None
            spans.append(range(max(size - last, 0), size))
        elif spec[2] and last < first:
            return None
        else:
            spans.append(range(first, min(last + 1, size) if spec[2] else size))
    if not (spans := sorted(filter(None, spans), key=lambda span: span.start)):
        raise RangeNotSatisfiable(f"the file has {size:,} bytes, and the Range header asks for none of them")
    whole = spans[0]
    for span in spans[1:]:
        if span.start > whole.stop:
            return None
        whole = range(whole.start, max(whole.stop, span.stop))
    return whole


def _number(digits: str) -> int:
    """One that is too long to convert is still beyond any file."""
    return int(digits.lstrip("0")[:_MAX_DIGITS] or 0)
