"""What every call between daemons puts on the wire, as lines that can be compared.

No line has the name of a Python class or attribute. This file also runs among a release's modules.
"""

import importlib
import pkgutil

from msgspec import inspect

from millpond.cluster import rpc
from millpond.cluster.errors import ErrorBody
from millpond.cluster.rpc.client import Call, Stream


def lines():
    yield from shape("error", inspect.type_info(ErrorBody))
    for module in pkgutil.iter_modules(rpc.__path__, f"{rpc.__name__}."):
        for call in vars(importlib.import_module(module.name)).values():
            if isinstance(call, Call | Stream):
                path, *types = vars(call).values()
                for side, kind in zip(("request", "response"), types, strict=False):
                    yield from shape(f"{path} {side}", inspect.type_info(kind))


def shape(where, kind):
    """A line for the value at `where`, and for each value inside it."""
    match kind:
        case inspect.StructType() | inspect.NamedTupleType():
            is_array = getattr(kind, "array_like", True)
            if tag := getattr(kind, "tag", None):
                where += f"<{kind.tag_field}={tag}>"
            yield f"{where}: {'array' if is_array else 'map'}"
            for number, field in enumerate(kind.fields):
                yield from shape(f"{where}.{number if is_array else field.encode_name}", field.type)
        case inspect.UnionType():
            for member in kind.types:
                yield from shape(where, member)
        case inspect.LiteralType():
            yield from (f"{where}: {value!r}" for value in kind.values)
        case inspect.CollectionType():
            yield from shape(f"{where}[]", kind.item_type)
        case inspect.TupleType():
            for number, item in enumerate(kind.item_types):
                yield from shape(f"{where}.{number}", item)
        case inspect.DictType():
            yield from shape(f"{where}.keys", kind.key_type)
            yield from shape(f"{where}.values", kind.value_type)
        case _:
            yield f"{where}: {type(kind).__name__.removesuffix('Type').lower()}"


if __name__ == "__main__":
    print(*sorted(set(lines())), sep="\n")
