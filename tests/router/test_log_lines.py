"""The text of a daemon's log."""

import pytest

from millpond.cluster.runtime.logs import request_line, text_renderer


@pytest.mark.parametrize(
    "value", ["plain", "", "two words", "a=b", "it's", 'a"b', "a\nb", "a\rb", "é", 0.25, None]
)
def test_a_request_is_written_like_any_other_event(value):
    event = {"timestamp": "2026-01-02T03:04:05Z", "level": "info", "event": "request", "path": value, "at": 1}

    line = request_line(event["timestamp"], {"path": value, "at": 1})

    assert line == text_renderer(colors=False)(None, "info", dict(event))
    assert "\n" not in line
