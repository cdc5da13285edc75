"""Which suite a test belongs to. It follows from the fixtures that the test takes and from two marks."""

import pytest

_NEED_DOCKER_OR_BROWSER = {"docker", "browser"}


def mark(test):
    """Add the marks that the Makefile's targets select by."""
    if _NEED_DOCKER_OR_BROWSER & set(test.fixturenames):
        test.add_marker(pytest.mark.containers)
    elif test.get_closest_marker("smoke") or not (_takes_a_cluster(test) or test.get_closest_marker("slow")):
        test.add_marker(pytest.mark.quick)


def _takes_a_cluster(test):
    return "running_cluster" in test.fixturenames
