"""Names are text, on a terminal and off it."""

import re
import sys

import pytest

from millpond.cli.output import print_table, size


@pytest.mark.parametrize("on_terminal", [True, False])
def test_names_are_neither_markup_nor_escape_codes(capsys, monkeypatch, on_terminal):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: on_terminal)
    print_table(["NAME", "STATE"], [["[red]:smile:[/x]", None], ["\x1b[2Jtwo\nlines", "online"]])
    without_styles = re.sub(r"\x1b\[[0-9;]*m", "", capsys.readouterr().out)
    rows = [line.split() for line in without_styles.splitlines()]
    assert rows == [["NAME", "STATE"], ["[red]:smile:[/x]", "-"], ["\\x1b[2Jtwo\\nlines", "online"]]


def test_columns_line_up_around_wide_letters(capsys):
    print_table(["BRANCH", "ID"], [["日本語版", 1]])
    assert capsys.readouterr().out == "BRANCH    ID\n日本語版  1\n"


def test_sizes_read_well():
    assert [size(n) for n in (None, 0, 1023, 1536, 3 * 2**30)] == [
        None,
        "0 B",
        "1023 B",
        "1.5 KiB",
        "3.0 GiB",
    ]
