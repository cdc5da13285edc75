"""The failpoints in the source and those in the tests are the same."""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
# A name with its quotes. One that ends in an id is cut off at the brace.
FAILPOINT = re.compile(r"""\bfailpoint\(\s*f?("[\w-]+["{])""")
SHUTS = re.compile(r"\.failpoint\(|\b(held_at|crash_at)\(")


def texts(*folders):
    return [path.read_text() for folder in folders for path in (ROOT / folder).rglob("*.py")]


def failpoints_in_the_source():
    failpoints = {name for text in texts("cluster", "node", "router") for name in FAILPOINT.findall(text)}
    assert failpoints
    return failpoints


def test_every_failpoint_is_used_by_a_test():
    # The name may be a parameter of the test, and so stand apart from the call.
    users = "".join(text for text in texts("tests") if SHUTS.search(text))
    assert {name for name in failpoints_in_the_source() if name not in users} == set()


def test_no_test_shuts_a_failpoint_that_does_not_exist():
    shut = {name for text in texts("tests") for name in FAILPOINT.findall(text)}
    assert shut - failpoints_in_the_source() == set()
