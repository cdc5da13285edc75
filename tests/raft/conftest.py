import pytest

from tests.raft.nodes import Nodes


@pytest.fixture
async def nodes(tmp_path):
    nodes = Nodes(tmp_path)
    yield nodes
    await nodes.close()
