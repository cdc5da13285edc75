"""Renaming a class or a field in Python must not change what the last release's daemons send and expect."""

from pathlib import Path

import msgspec
from msgspec import inspect

from tests.upgrade import rpc_shapes


def test_every_call_tag_and_field_of_the_last_release_is_still_there(last_release):
    released = set(last_release.python(Path(rpc_shapes.__file__).read_text()).decode().splitlines())
    assert "/v1/hand-over request.heir: str" in released
    lost = sorted(released - set(rpc_shapes.lines()))
    assert not lost, "keep the name on the wire with msgspec.field(name=...), or with an explicit tag"


def test_a_renamed_field_or_tag_is_noticed_and_an_added_field_is_allowed():
    def lines(name, *fields, **options):
        kind = msgspec.defstruct(name, fields, tag=True, **options)
        return set(rpc_shapes.shape("request", inspect.type_info(kind)))

    released = lines("Write", ("path", bytes))
    assert released <= lines("Write", ("path", bytes), ("mode", str, "file"))
    assert released <= lines("Write", ("file", bytes), rename={"file": "path"})
    assert not released <= lines("Write", ("file", bytes))
    assert not released <= lines("WriteFile", ("path", bytes))
    assert not released <= lines("Write", ("path", bytes), array_like=True)
