"""The dashboard behind nginx, under a path prefix."""

import pytest

from tests.dashboard.browser import Dashboard
from tests.proxies.servers import Proxies


@pytest.fixture(scope="module")
def prefixed(browser, running_cluster):
    with running_cluster(nodes=1, router_settings={"public_url": "https://example.com/git"}) as cluster:
        yield cluster, cluster.create("acme/network")


@pytest.mark.parametrize("passed_on_as", ["", "/"], ids=["kept", "stripped"])
@pytest.mark.parametrize("slash", ["", "/"])
def test_it_works_under_a_prefix(browser, prefixed, ports, tmp_path, passed_on_as, slash):
    cluster, repo = prefixed
    with Proxies(tmp_path, ports) as proxies:
        url = proxies.nginx(f"location /git {{ proxy_pass {cluster.url}{passed_on_as}; }}")
        page = Dashboard(browser, url)
        browser.get(f"{url}/git{slash}#repository={repo.id}")
        page.sign_in(cluster.token)
        page.shows("#storages", "node-1")
        page.shows("#network", repo.path)
        assert page.faults() == []
