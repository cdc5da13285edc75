import os

import pytest

from tests.dashboard.browser import CHROMIUM, DRIVER, MISSING, Dashboard, chromium
from tests.harness.waiting import wait_for

# Holds back the page's long timers, so that a test decides when the next poll is due.
_CLOCK = """
const held = new Map(), set = setTimeout, clear = clearTimeout;
window.setTimeout = (call, delay) => {
  if (!(delay >= 1000)) return set(call, delay);
  const id = set(() => {});
  held.set(id, { call, delay });
  return id;
};
window.clearTimeout = (id) => { held.delete(id); clear(id); };
window.pauses = () => [...held.values()].map((each) => each.delay);
window.skipPauses = () => {
  const due = [...held.values()];
  held.clear();
  due.forEach((each) => each.call());
};
"""


class HurriedDashboard(Dashboard):
    def pauses(self):
        """In milliseconds, of the polls that are waiting."""
        return sorted(self.run("return pauses()"))

    def poll(self):
        self.run("skipPauses()")

    def comes_to_show(self, selector, words):
        """By its own polling."""
        self.shows(selector, words, meanwhile=self.poll)

    def search(self, words):
        self.run("document.querySelector('#search').select()")
        self.find("#search").send_keys(words)

    def lists(self, paths):
        wait_for(lambda: self.texts("#repositories td.name") == paths, f"the list to be {paths}")


@pytest.fixture(scope="module")
def browser():
    if not (CHROMIUM and DRIVER):
        (pytest.fail if os.environ.get("MILLPOND_REQUIRE_BROWSER") == "1" else pytest.skip)(MISSING)
    with chromium() as driver:
        driver.execute_cdp_cmd("Page.addScriptToEvaluateOnNewDocument", {"source": f"{{{_CLOCK}}}"})
        yield driver


@pytest.fixture(scope="module")
def own_cluster(browser, running_cluster):
    """These tests count what is in it and stop its daemons, so they cannot share the usual one."""
    with running_cluster() as cluster:
        yield cluster


@pytest.fixture
def visit(browser):
    """`visit(cluster)` opens its dashboard, signed out."""
    pages = []

    def open_page(cluster):
        pages.append(page := HurriedDashboard(browser, cluster.url))
        page.resize(1280, 1000)
        page.open()
        return page

    yield open_page
    for page in pages:
        page.run("sessionStorage.clear()")
        assert page.faults() == []


@pytest.fixture
def page(visit, own_cluster):
    """Signed in as the admin."""
    page = visit(own_cluster)
    page.sign_in(own_cluster.token)
    page.shows("#storages", "node-1")
    yield page
    own_cluster.check()
