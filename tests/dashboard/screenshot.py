"""Takes docs/dashboard.png, of a real cluster: python -m tests.dashboard.screenshot"""

import random
import sys
import tempfile
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from millpond.cli.local.ports import Ports
from tests.dashboard.browser import CHROMIUM, DRIVER, MISSING, Dashboard, chromium
from tests.harness.cluster import Cluster
from tests.harness.database import DatabaseServer
from tests.harness.git import Work
from tests.harness.waiting import wait_for

PICTURE = Path(__file__).parents[2] / "docs/dashboard.png"
WIDTH = 1280
KIB, MIB = 1024, 1024**2

PROJECTS = {
    "platform/gateway": 5 * MIB,
    "platform/scheduler": 3 * MIB,
    "web/storefront": 7 * MIB,
    "data/pipelines": 4 * MIB,
    "mobile/app": 9 * MIB,
    "infra/images": 2 * MIB,
    "docs/handbook": 1 * MIB,
}
FORKS = {
    "gpu/compiler": 1400 * KIB,
    "embedded/compiler": 900 * KIB,
    "wasm/compiler": 520 * KIB,
    "release/compiler-lts": 210 * KIB,
    **{f"review/compiler-{4100 + 7 * n}": 2 ** (16 - n) if n < 8 else 0 for n in range(26)},
}


@contextmanager
def busy_cluster(folder):
    with ExitStack() as stack:
        ports = stack.enter_context(closing(Ports()))
        (folder / "database").mkdir()
        server = DatabaseServer(folder / "database", ports)
        stack.callback(server.postgres.stop)
        server.postgres.start()
        url = stack.enter_context(server.database())
        cluster = Cluster(folder / "cluster", url, ports, router_settings={"replication_factor": 3})
        stack.callback(cluster.close)
        cluster.start(0)
        for zone in "abca":
            cluster.add_node(wait=False, zone=f"rack-{zone}", replication_bandwidth="2MiB")
        cluster.wait_until_ready()
        _fill(cluster, folder)
        yield cluster


def _fill(cluster, folder):
    data = random.Random(1).randbytes

    def publish(path, size, **fields):
        repo, work = cluster.create(path, **fields), Work.init(folder / path)
        work.commit("data", data(size))
        work.git("push", repo.url, "main")
        return repo, work

    upstream, work = publish("toolchain/compiler", 12 * MIB, visibility="public")
    projects = [publish(path, size)[0] for path, size in PROJECTS.items()]
    for path, size in FORKS.items():
        fork = upstream.fork(path)
        if size:
            work.commit("patch", data(size))
            work.git("push", fork.url, "main")
            work.git("reset", "--hard", "HEAD~1")
    cluster.api("POST", f"{upstream.route}/verify")
    cluster.add_node(zone="rack-b", replication_bandwidth="2MiB")
    projects[-1].move(*cluster.nodes[2:])


def photograph(page, file):
    page.resize(WIDTH, page.run("return document.body.offsetHeight"))
    page.driver.save_screenshot(file)


def main():
    if not (CHROMIUM and DRIVER):
        sys.exit(MISSING)
    with tempfile.TemporaryDirectory() as folder, busy_cluster(Path(folder)) as cluster, chromium() as driver:
        page = Dashboard(driver, cluster.url)
        page.resize(WIDTH, 1200)
        page.prefer("light")
        page.open()
        page.sign_in(cluster.token)
        page.shows("#network", "saved")
        job = cluster.begin("/rebalance")

        def is_under_way():
            progress = cluster.job(job)["progress"]
            return progress["items_done"] and progress["bytes_total"] < 3 * progress["bytes_done"]

        wait_for(is_under_way, "the rebalance to be well under way")
        page.press("r")
        page.shows("#jobs", "MiB of")
        photograph(page, PICTURE)
    print(f"Wrote {PICTURE} ({PICTURE.stat().st_size // KIB} KiB)")


if __name__ == "__main__":
    main()
