from contextlib import ExitStack, closing

import pytest

from tests.harness.terminal import Terminal
from tests.health.operating import Operator


@pytest.fixture
def operator_of(tmp_path_factory):
    with ExitStack() as stack:
        yield lambda cluster: Operator(
            cluster, stack.enter_context(closing(Terminal(tmp_path_factory.mktemp("home"))))
        )
