"""The dashboard in a real browser. These are one file so that they share it, and a cluster."""

import os
import re

import pytest
from selenium.webdriver.common.keys import Keys

from millpond.cli.output import size
from tests.harness.lfs import Lfs
from tests.harness.waiting import wait_for

MARKUP = "<img/src=x/onerror=alert(1)><b>bold</b>"


@pytest.fixture(scope="module")
def shelf(own_cluster):
    """The paths of more repositories than fit on a page."""
    return [own_cluster.create(f"shelf/book-{number:02}").path for number in range(12)]


def new_token(cluster, *patterns):
    return cluster.api("POST", "/tokens", {"repositories": patterns, "access": "read"})


def record_job(cluster, subject, error):
    """A failed job, with words that the API would never have let in."""
    cluster.sql(
        """
        INSERT INTO jobs (subject, request, state, error, finished_at) VALUES (
            $1, '{"kind": "repair"}', 'failed',
            jsonb_build_object('code', 'conflict', 'message', $2::text), now()
        )
        """,
        subject,
        error,
    )


def wait_until_the_cancel_is_heard(cluster):
    """The router hears of it when it renews the job's lease."""
    query = "SELECT leased_until FROM jobs WHERE cancelling"
    before = wait_for(lambda: cluster.sql(query), "the cancel to be recorded")
    wait_for(lambda: cluster.sql(query) != before, "the lease to be renewed")


def fits_the_window(page):
    return page.run(
        """
        const boxes = [document.documentElement, ...document.querySelectorAll(".content")];
        return boxes.every((box) => box.scrollWidth <= box.clientWidth);
        """
    )


def test_a_wrong_token_is_refused_and_a_right_one_lasts_until_signing_out(visit, own_cluster):
    page = visit(own_cluster)
    page.sign_in("pâté-☃")
    page.shows("#refusal", "does not accept this token")

    page.sign_in(own_cluster.token)
    page.shows("#health", "healthy")
    page.driver.refresh()
    page.shows("#health", "healthy")
    asked = page.run("return performance.getEntriesByType('resource').map((each) => each.name)")
    assert any("/api/v1/status" in url for url in asked)
    for url in [*asked, page.driver.current_url]:
        assert url.startswith(own_cluster.url + "/") and own_cluster.token not in url
    assert page.run("return [document.cookie, localStorage.length]") == ["", 0]

    page.click("#sign-out")
    page.find("#token")
    assert "node-1" not in page.driver.page_source
    assert page.pauses() == []
    assert page.run("return sessionStorage.length") == 0


def test_a_scoped_token_sees_its_part_until_it_is_revoked(visit, own_cluster, shelf):
    token, page = new_token(own_cluster, "shelf/book-1*"), visit(own_cluster)
    page.sign_in(token["token"])
    page.lists(shelf[10:])
    for panel in ["#storages", "#sets", "#jobs"]:
        page.shows(panel, "This token cannot see")
    assert not page.find("#preview").is_displayed()
    assert len(page.pauses()) == 1, "it keeps asking for what it was refused"

    own_cluster.api("DELETE", f"/tokens/{token['id']}")
    page.comes_to_show("#refusal", "revoked or has expired")
    assert "shelf/" not in page.driver.page_source
    assert page.run("return sessionStorage.length") == 0


def test_the_list_is_searched_paged_and_chosen_from_with_the_keyboard(shelf, page):
    page.press("/")
    page.press("SHELF/")
    # The same ten are listed for part of the text, and the search for the rest would turn back the page.
    asked = "return performance.getEntriesByType('resource').some((each) => each.name.includes('SHELF%2F'))"
    wait_for(lambda: page.run(asked), "the search to be made")
    page.lists(shelf[:10])
    page.find("[data-turn=next]").send_keys(Keys.ENTER)
    page.lists(shelf[10:])
    assert page.find("[data-turn=next]").get_attribute("aria-disabled") == "true"
    page.click("[data-turn=previous]")
    page.lists(shelf[:10])

    page.press("/")
    for key in [Keys.DOWN, Keys.DOWN, Keys.ENTER]:
        page.press(key)
    page.shows("#network", f"{shelf[1]} is in no network")
    page.driver.refresh()
    page.shows("#network", f"{shelf[1]} is in no network")


def test_a_network_is_drawn_with_its_savings(own_cluster, page, work):
    upstream = own_cluster.create("family/upstream", visibility="public")
    work.commit(data=os.urandom(200_000))
    work.git("push", upstream.url, "main")
    forks = [upstream.fork(f"family/fork-{number}") for number in (1, 2)]
    upstream.optimize()
    network = upstream.network()

    page.search("family/fork-2")
    page.lists([forks[1].path])
    page.click("#repositories td.name button")
    page.shows("#network header", "family/fork-2 · 3 members")
    assert page.texts(".tree button") == [upstream.path, *(fork.path for fork in forks)]
    assert page.text(".pool") == f"Pool {size(network['pool_bytes'])}"
    assert page.text(".savings").startswith(f"66% saved {size(network['bytes_stored'])} on each storage")

    forks[1].delete()
    page.comes_to_show("#network", "There is no such repository")


def test_lfs_bytes_are_listed_and_drawn(own_cluster, page):
    upstream = own_cluster.create("media/upstream", visibility="public")
    Lfs(upstream).upload(bytes(300 * 1024))
    fork = upstream.fork("media/fork")
    Lfs(fork).upload(bytes(20 * 1024))

    page.search("media/fork")
    page.lists([fork.path])
    page.shows("#repositories td.figure", "20.0 KiB")
    page.click("#repositories td.name button")
    page.shows("#network .lfs", "300.0 KiB in the pool, and 20.0 KiB of the members' own")
    assert page.text(".pool") == "Pool 300.0 KiB"
    assert page.texts(".tree .figure") == ["0 B", "20.0 KiB"]


@pytest.mark.parametrize("width", [1280, 380])
def test_a_network_of_a_thousand_stays_readable(visit, own_cluster, width):
    page = visit(own_cluster)
    page.resize(width, 900)
    members = [
        {"id": n, "path": f"forks/{n}", "role": "read-only", "visibility": "public", "bytes": 1000 * n}
        for n in range(1, 1001)
    ]
    members[0]["role"] = "read-write"
    network = {"items": members, "next": None, "pool_bytes": 10**9, "bytes_stored": 15 * 10**8}
    # The drawing is a function of the API's answer, and a thousand real forks would take too long.
    page.driver.execute_async_script(
        """
        const [network, done] = arguments;
        const modules = [import("/!static/dom.js"), import("/!static/network-drawing.js")];
        Promise.all(modules).then(([dom, drawing]) => {
          dom.showView("cluster-view");
          done(dom.render(dom.find("#network .content"), drawing.drawNetwork(network, 7)));
        });
        """,
        network | {"bytes_saved": 999 * 10**9},
    )
    assert page.texts(".tree button") == ["forks/1", "forks/1000", "forks/999", "forks/998", "forks/7"]
    page.shows(".tree", "995 more members")
    assert page.run("return document.querySelectorAll('.crowd i').length") == 995
    assert page.find(".crowd i").size["width"] >= 5
    assert page.find("#network").size["height"] < 560
    assert fits_the_window(page)


def test_polling_is_slow_and_leaves_focus_and_selection_alone(own_cluster, shelf, page):
    first, second = (own_cluster.create(f"steady/{name}") for name in "ab")
    page.search("steady/")
    page.lists([first.path, second.path])
    page.run(
        """
        const row = document.querySelector("#repositories tbody tr:last-child");
        row.querySelector("button").focus();
        getSelection().selectAllChildren(row.cells[2]);
        """
    )
    first.delete()
    second.update(path="steady/renamed")
    page.comes_to_show("#repositories", "steady/renamed")
    page.lists(["steady/renamed"])
    assert page.run("return [document.activeElement.innerText, String(getSelection())]") == [
        "steady/renamed",
        "main",
    ]
    assert min(wait_for(lambda: len(pauses := page.pauses()) >= 3 and pauses, "every answer")) >= 5000


def test_a_hidden_tab_asks_nothing_and_catches_up_when_shown(own_cluster, page):
    wait_for(lambda: len(page.pauses()) >= 3, "every answer")
    page.driver.minimize_window()
    try:
        wait_for(lambda: page.run("return document.hidden") and not page.pauses(), "the polling to pause")
        record_job(own_cluster, "while hidden", "it failed")
    finally:
        page.driver.maximize_window()
    page.shows("#jobs", "while hidden")


def test_it_fits_a_narrow_window_and_follows_the_colour_scheme(own_cluster, page):
    path = own_cluster.create("long/" + "x" * 200, default_branch="y" * 200).path
    record_job(own_cluster, path, path)
    page.search("long/")
    page.lists([path])
    page.comes_to_show("#jobs", path)
    for width in [1280, 720, 380]:
        page.resize(width, 800)
        assert fits_the_window(page), width

    for scheme, is_bright in [("dark", False), ("light", True)]:
        page.prefer(scheme)
        red = re.search(r"\d+", page.find("body").value_of_css_property("background-color"))[0]
        assert (int(red) > 128) == is_bright


def test_an_outage_is_shown_and_the_page_recovers(own_cluster, shelf, page):
    leader = page.text("#sets .leader")
    assert [leader] == [each.leader for each in own_cluster.client.status().storage_sets]
    follower = next(node for node in own_cluster.nodes if node.name != leader)
    follower.kill()
    try:
        page.comes_to_show(f"#storages [data-key={follower.name}]", "offline")
        assert page.texts("#sets .down") == [follower.name]
        assert page.driver.title == "Millpond: degraded"

        own_cluster.router.kill()
        page.comes_to_show("#outage", "The router does not answer")
        assert "node-1" in page.text("#storages")
        wait_for(lambda: min(page.pauses(), default=0) == 30_000 or page.poll(), "it to ask less often")
    finally:
        for daemon in own_cluster.daemons:
            if not daemon.running:
                daemon.start(wait=False)
        own_cluster.router.wait_until_up()
        own_cluster.wait_until_ready()
    page.comes_to_show("#health", "healthy")
    wait_for(lambda: page.text("#outage") == "" or page.poll(), "the notice to go")


def test_names_are_shown_as_text(own_cluster, page):
    own_cluster.create("odd/branch", default_branch=MARKUP)
    record_job(own_cluster, f"subject {MARKUP}", f"error {MARKUP} \u202egnp.exe")
    page.search("odd/")
    page.shows("#repositories", MARKUP)
    page.comes_to_show("#jobs", f"subject {MARKUP}")
    page.shows("#jobs", f"error {MARKUP} \\u202egnp.exe")
    page.search(MARKUP)
    page.shows("#repositories", f"No path contains “{MARKUP}”")
    assert page.texts("main img, main b") == []


def test_the_browser_itself_refuses_markup(visit, own_cluster):
    page = visit(own_cluster)
    attempt = "try { document.body.innerHTML = arguments[0] } catch (error) { return error.name }"
    assert page.run(attempt, "<b>bold</b>") == "TypeError"
    assert any("TrustedHTML" in fault for fault in page.faults())


def test_an_empty_cluster_grows_and_is_rebalanced_from_the_page(visit, new_cluster, work):
    cluster = new_cluster(nodes=0, router_settings={"replication_factor": 1})
    page = visit(cluster)
    page.sign_in(cluster.token)
    page.shows("#storages", "No storage has joined yet")
    page.shows("#sets", "No storage set yet")
    page.shows("#repositories", "No repositories yet")
    page.shows("#jobs", "No jobs")

    cluster.add_node()
    for number in range(4):
        work.git("checkout", "--orphan", f"unrelated-{number}")
        work.commit(data=os.urandom(300_000))
        work.git("push", cluster.create().url, "HEAD:refs/heads/main")
    cluster.add_node(zone=MARKUP)
    page.comes_to_show("#storages", MARKUP)
    page.comes_to_show("#storages [data-key=node-1] .gauge", "MiB")
    assert page.texts("main img, main b") == []

    def rebalance():
        page.click("#preview")
        page.shows("#rebalance", "2 moves would copy")
        jobs = cluster.api("GET", "/jobs")["items"]
        assert all(job["finished_at"] for job in jobs), "the preview has started something"
        page.click("#start")
        return f"#jobs [data-key='{len(jobs) + 1}']"

    with cluster.failpoint("move-expected") as failpoint:
        row = rebalance()
        failpoint.wait_reached()
        page.comes_to_show(row, "copying tests/")
        page.find(f"{row} [role=progressbar]")
        page.click(f"{row} button")
        page.shows(row, "cancelling")
        wait_until_the_cancel_is_heard(cluster)
    page.comes_to_show(row, "cancelled")

    page.comes_to_show(rebalance(), "done 2 moves")
    page.comes_to_show("#storages [data-key=node-2]", f"{MARKUP} 2 ")
    page.click("#preview")
    page.shows("#rebalance", "No move is worth making")
    assert not page.find("#start").is_enabled()
