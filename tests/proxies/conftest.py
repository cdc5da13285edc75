import pytest

from tests.proxies.servers import Proxies


@pytest.fixture(scope="module")
def proxies(tmp_path_factory, ports):
    with Proxies(tmp_path_factory.mktemp("proxies"), ports) as proxies:
        yield proxies


@pytest.fixture(scope="package")
def lasting_cluster(running_cluster):
    # A repository gets one slot for pushes, so a second push to it queues.
    nodes = {
        "push_concurrency": 8,
        "fetch_concurrency": 256,
        "pack_concurrency": 32,
        "repository_share": 0.125,
    }
    routers = {"keepalive_interval": "200ms", "shutdown_grace": "200ms"}
    with running_cluster(node_settings=nodes, router_settings=routers) as cluster:
        yield cluster
