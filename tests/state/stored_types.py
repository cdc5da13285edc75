"""Every type that a log stores, as lines that can be compared. It also runs among a release's modules."""

from typing import NamedTuple

import msgspec
from msgspec import inspect

from millpond.cluster.state.entries import Entry, RefUpdate
from millpond.cluster.state.machine import Snapshot

# A class's name is not stored. These have another today than in the first release.
FIRST_NAMES = {
    "AddToPool": "FeedPool",
    "EventBatch": "Transaction",
    "EventPosition": "Position",
    "FlushEvents": "BindEvents",
    "RequestResult": "Verdict",
    "Segment": "Volume",
}


class Line(NamedTuple):
    text: str
    owner: type
    field: str | None = None
    value_type: type | None = None


def first_name(kind):
    return FIRST_NAMES.get(kind.__name__, kind.__name__)


def lines(roots=(Entry, Snapshot, RefUpdate)):
    """One for each type, and one for each alternative of each of its fields."""
    waiting, seen = list(inspect.multi_type_info(roots)), set()

    def name(kind):
        match kind:
            case inspect.StructType() | inspect.NamedTupleType():
                waiting.append(kind)
                return first_name(kind.cls)
            case inspect.UnionType() | inspect.LiteralType():
                return " | ".join(text for text, _ in alternatives(kind))
            case inspect.CollectionType():
                return f"[{name(kind.item_type)}, ...]"
            case inspect.TupleType():
                return f"[{', '.join(map(name, kind.item_types))}]"
            case inspect.DictType():
                return f"{{{name(kind.key_type)}: {name(kind.value_type)}}}"
        return type(kind).__name__.removesuffix("Type").lower()

    def alternatives(kind):
        if isinstance(kind, inspect.UnionType):
            return [each for member in kind.types for each in alternatives(member)]
        if isinstance(kind, inspect.LiteralType):
            return [(repr(value), None) for value in kind.values]
        return [(name(kind), getattr(kind, "cls", None))]

    while waiting:
        if (kind := waiting.pop()).cls in seen:
            continue
        seen.add(owner := kind.cls)
        is_array, tag = getattr(kind, "array_like", True), getattr(kind, "tag", None)
        yield Line(first_name(owner) + (f" tagged {tag}" if tag else ""), owner)
        for number, field in enumerate(kind.fields):
            label = f"{first_name(owner)}.{field.encode_name}" + (f"[{number}]" if is_array else "")
            default = field.default_factory() if callable(field.default_factory) else field.default
            ending = "" if field.required else f" = {msgspec.json.encode(default).decode()}"
            for text, value_type in alternatives(field.type):
                yield Line(f"{label}: {text}{ending}", owner, field.name, value_type)


if __name__ == "__main__":
    print(*sorted(line.text for line in lines()), sep="\n")
