"""Benchmarks run under pytest, to borrow the tests' clusters."""

from tests.conftest import *  # noqa: F403
