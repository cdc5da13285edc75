"""Puts msgspec's complaint about a request's body into words that name the exact field. Pure."""

import re
from contextlib import suppress

import msgspec
from msgspec import inspect

from millpond.cluster.api.paths import quoted

# The place is spelled with the model's own names. Only the fault can hold a user's text.
_COMPLAINT = re.compile(r"(.*?)(?: - at `\$((?:\.\w+|\[\d+\]|\[\.\.\.\])+)`)?", re.DOTALL)
_UNKNOWN = re.compile(r"Object contains unknown field `(.*)`", re.DOTALL)
_MISSING = re.compile(r"Object missing required field `(\w+)`")
_LONGEST_FAULT = 200


def explain(complaint: str, body: str, kind: type[msgspec.Struct]) -> str:
    found = _COMPLAINT.fullmatch(complaint)
    assert found is not None
    fault, place = found[1], (found[2] or "").removeprefix(".")
    prefix, kinds = f"{place}." if place else "", _kinds_at(place, body, kind)
    if unknown := _UNKNOWN.fullmatch(fault):
        names = dict.fromkeys(name for each in kinds for name in _fields(each))
        return f"unknown field {quoted(prefix + unknown[1])}; the fields are {', '.join(names)}"
    if missing := _MISSING.fullmatch(fault):
        return f"the field '{prefix}{missing[1]}' is required"
    fault = (fault[:1].lower() + fault[1:_LONGEST_FAULT]).replace("`", "")
    if not place:
        return f"the body must be a JSON object: {fault}"
    if choices := [
        str(one) for each in kinds if isinstance(each, inspect.LiteralType) for one in each.values
    ]:
        fault = f"it must be one of {', '.join(choices)}"
    return f"the field '{place}' is not valid: {fault}"


def _kinds_at(place: str, body: str, kind: type[msgspec.Struct]) -> list[inspect.Type]:
    """The types that may stand there. Only the body tells which member of a tagged union was meant."""
    value: object = None
    with suppress(msgspec.DecodeError, RecursionError):
        value = msgspec.json.decode(body)
    kinds = [inspect.type_info(kind)]
    for name, index in re.findall(r"([^.\[]+)|\[([^\]]+)\]", place):
        if name:
            inner = [fields[name] for fields in map(_fields, kinds) if name in fields]
            value = value.get(name) if isinstance(value, dict) else None
        else:
            inner = [each.item_type for each in kinds if isinstance(each, inspect.CollectionType)]
            items = value if isinstance(value, list) and index.isdecimal() else []
            value = items[int(index)] if items and int(index) < len(items) else None
        kinds = [member for each in inner for member in _members(each)]
        kinds = [each for each in kinds if _is_tagged_in(value, each)] or kinds
    return kinds


def _members(kind: inspect.Type) -> list[inspect.Type]:
    if isinstance(kind, inspect.Metadata):
        return _members(kind.type)
    if isinstance(kind, inspect.UnionType):
        return [member for each in kind.types for member in _members(each)]
    return [kind]


def _fields(kind: inspect.Type) -> dict[str, inspect.Type]:
    if not isinstance(kind, inspect.StructType):
        return {}
    tag = {kind.tag_field: inspect.LiteralType((str(kind.tag),))} if kind.tag_field else {}
    return {**tag, **{field.encode_name: field.type for field in kind.fields}}


def _is_tagged_in(value: object, kind: inspect.Type) -> bool:
    if not (isinstance(kind, inspect.StructType) and kind.tag_field and isinstance(value, dict)):
        return False
    return bool(value.get(kind.tag_field) == kind.tag)
