"""Describes the public Python API of whichever `millpond` is importable: a release's, or today's.

It runs among a release's modules too, so it imports nothing from the tests.
"""

import dataclasses
import inspect
import pkgutil
import typing
from importlib import import_module

SERVER_ONLY = {
    *(f"{name}.__init__" for name in ("Browser", "Editor", "Feed", "Issuers", "SshKeys", "Trash")),
    "Objects.of",
}
"""They take internal types, which no public call returns."""

PLAIN = (type(None), bool, int, float, str, bytes, tuple)


def is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("millpond.")


def find(name):
    module, _, attribute = name.rpartition(".")
    return getattr(import_module(module), attribute)


def exported_by(module):
    def is_export(name, value):
        is_own = getattr(value, "__module__", None) == module.__name__ and callable(value)
        return not name.startswith("_") and (is_own or typing.get_origin(value) is typing.Literal)

    names = getattr(module, "__all__", None) or [n for n, v in vars(module).items() if is_export(n, v)]
    return [f"{module.__name__}.{name}" for name in names if not inspect.ismodule(getattr(module, name))]


def errors_in(package):
    """No signature says what a call raises, so any error class of its package may reach the caller."""
    for found in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
        for name in exported_by(import_module(found.name)):
            if inspect.isclass(value := find(name)) and issubclass(value, Exception):
                yield name


def members(kind):
    """Its public methods, properties, fields and constants, with the inherited ones that are Millpond's."""
    bases = [base for base in kind.__mro__ if is_ours(base)]
    names = {name for base in bases for name in (*vars(base), *inspect.get_annotations(base))}
    return {
        name: getattr(kind, name, None)
        for name in sorted(names)
        if (name == "__init__" or not name.startswith("_")) and f"{kind.__name__}.{name}" not in SERVER_ONLY
    }


def types_in(value):
    """Millpond's classes that a function, a class or an annotation mentions."""
    if isinstance(value, list):
        return [kind for part in value for kind in types_in(part)]
    if arguments := typing.get_args(value):
        return types_in([typing.get_origin(value), *arguments])
    if isinstance(value, property):
        return types_in(value.fget)
    if inspect.isroutine(value) and is_ours(value):
        return types_in(list(typing.get_type_hints(value).values()))
    return [value] if inspect.isclass(value) and is_ours(value) else []


def public_names(modules):
    """What the modules export, and every type that can be reached from there."""
    pending = [name for module in modules for name in exported_by(import_module(module))]
    for package in {find(name).__module__.rpartition(".")[0] for name in pending}:
        if package.endswith((".backup", ".importing")):
            pending += errors_in(import_module(package))
    names = set()
    while pending:
        if (name := pending.pop()) in names:
            continue
        names.add(name)
        reached = [value := find(name)]
        if inspect.isclass(value):
            reached += [*value.__bases__, *typing.get_type_hints(value).values(), *members(value).values()]
        # A pickle names the module that defines a thing, wherever it was imported from.
        defined = [value] if inspect.isfunction(value) else []
        pending += [f"{each.__module__}.{each.__name__}" for each in (*defined, *types_in(reached))]
    return sorted(names)


def parameters(function):
    return [
        {
            "name": each.name,
            "positional": each.kind is not each.KEYWORD_ONLY,
            "required": each.default is each.empty and each.kind < each.VAR_KEYWORD,
            "default": repr(each.default) if isinstance(each.default, PLAIN) else None,
        }
        for each in inspect.signature(function).parameters.values()
    ]


def describe(value):
    if inspect.isroutine(value):
        return {"parameters": parameters(value) if is_ours(value) else []}
    if typing.get_origin(value) is typing.Literal:
        return {"choices": list(typing.get_args(value))}
    if not inspect.isclass(value):
        return {"value": repr(value)} if isinstance(value, str | int) else {}
    has_fields = hasattr(value, "__struct_fields__") or dataclasses.is_dataclass(value)
    return {
        "members": {name: describe(member) for name, member in members(value).items()},
        "parameters": parameters(value) if has_fields else [],
        "error_codes": [base.code for base in value.__mro__ if issubclass(base, Exception) and is_ours(base)],
    }


def breaks(name, old, new):
    """The ways in which a program written against the description `old` could fail with `new`."""
    if old.get("value") != new.get("value") and "value" in old:
        yield f"{name} is no longer {old['value']}"
    for key in ("choices", "error_codes"):
        yield from (f"{name} lost {lost!r}" for lost in old.get(key, []) if lost not in new.get(key, []))
    for member, description in old.get("members", {}).items():
        if member in new.get("members", {}):
            yield from breaks(f"{name}.{member}", description, new["members"][member])
        else:
            yield f"{name}.{member} is gone"
    before, now = old.get("parameters", []), new.get("parameters", [])
    for place, parameter in enumerate(before):
        same = next((each for each in now if each["name"] == parameter["name"]), None)
        if same is None:
            yield f"{name} no longer takes {parameter['name']}"
        elif parameter["positional"] and not (same["positional"] and now.index(same) == place):
            yield f"{name} takes {parameter['name']} in another position"
        elif not parameter["required"] and (same["required"] or same["default"] != parameter["default"]):
            yield f"{name} changed the default of {parameter['name']}"
    known = {each["name"] for each in before}
    yield from (f"{name} now requires {e['name']}" for e in now if e["required"] and e["name"] not in known)
