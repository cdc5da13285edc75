"""The fixtures that all tests share."""

import gc
import shutil
from contextlib import ExitStack, closing, contextmanager

import pytest

from millpond.cli.local.ports import Ports
from tests.harness import suites
from tests.harness.cluster import WITH_SSH, Cluster
from tests.harness.database import DatabaseServer
from tests.harness.git import Work
from tests.harness.images import require_docker
from tests.harness.origin import Origin
from tests.harness.receiver import Receiver
from tests.harness.scheduling import Scheduling, in_batches
from tests.harness.terminal import Terminal
from tests.upgrade.release import LAST_RELEASE, Release

_LOG_LINES_SHOWN = 60
_running = []


@pytest.fixture(scope="session")
def ports():
    """`ports.claim()` gives a free loopback port that no other test gets."""
    with closing(Ports()) as ports:
        yield ports


@pytest.fixture(scope="session")
def database_server(tmp_path_factory, ports):
    server = DatabaseServer(tmp_path_factory.mktemp("database"), ports)
    try:
        server.postgres.start()
        server.make_logins_cheap()
        yield server
    finally:
        server.postgres.stop()


@pytest.fixture
def database_url(database_server):
    """An empty database."""
    with database_server.database() as url:
        yield url


@pytest.fixture(scope="session")
def running_cluster(request, tmp_path_factory, database_server, ports):
    """A context manager, for fixtures that keep a cluster of their own for longer than one test."""

    @contextmanager
    def run(nodes=3, node_settings=None, router_settings=None, tls=False, kind=Cluster):
        folder, failures = tmp_path_factory.mktemp("cluster"), request.session.testsfailed
        with database_server.database() as url, ExitStack() as stack:
            cluster = kind(folder, url, ports, node_settings, router_settings, tls=tls)
            _running.append(cluster)
            stack.callback(_running.remove, cluster)
            stack.callback(cluster.close)
            try:
                cluster.start(nodes)
            except Exception as error:
                error.add_note("\n".join(f"--- {title}\n{text}" for title, text in _logs(cluster)))
                raise
            yield cluster
        if request.session.testsfailed == failures:
            shutil.rmtree(folder)

    return run


@pytest.fixture(scope="session")
def cluster(running_cluster):
    """Three nodes, shared with other tests. To harm a cluster, take a `new_cluster`."""
    # Or a busy machine could change its leader in the middle of a test.
    with running_cluster(node_settings={"election_timeout": "10s"}, router_settings=WITH_SSH) as cluster:
        yield cluster


@pytest.fixture
def new_cluster(running_cluster):
    """`new_cluster(nodes=3, node_settings={}, router_settings={}, tls=False)` is for this test alone."""
    with ExitStack() as stack:
        yield lambda *args, **options: stack.enter_context(running_cluster(*args, **options))


@pytest.fixture
def own(lasting_cluster):
    """The file's own `lasting_cluster`. What a test kills is started again for the next."""
    yield lasting_cluster
    for daemon in lasting_cluster.daemons:
        if not daemon.running:
            daemon.start(wait=False)
    for daemon in lasting_cluster.daemons:
        daemon.wait_until_up()
    lasting_cluster.wait_until_ready()
    lasting_cluster.check()


@pytest.fixture(autouse=True)
def _shared_cluster_is_left_clean(request):
    cluster = request.getfixturevalue("cluster") if "cluster" in request.fixturenames else None
    yield
    if cluster:
        cluster.check()


@pytest.fixture(scope="session")
def last_release(tmp_path_factory):
    """Its source, to run beside today's."""
    return Release(LAST_RELEASE, tmp_path_factory.mktemp("release"))


@pytest.fixture
def work(tmp_path):
    """A working copy on the branch main, with no commit yet."""
    return Work.init(tmp_path / "work")


@pytest.fixture
def terminal(tmp_path):
    with closing(Terminal(tmp_path / "home")) as terminal:
        yield terminal


@pytest.fixture
def new_origin(tmp_path_factory, ports):
    """`new_origin(object_format="sha1")` is another Git server, with a repository that has no commit yet."""
    with ExitStack() as stack:

        def start(object_format="sha1"):
            origin = Origin(tmp_path_factory.mktemp("origin"), ports.claim(), object_format).start()
            stack.callback(origin.stop)
            return origin

        yield start


@pytest.fixture
def origin(new_origin):
    return new_origin()


@pytest.fixture
def receiver():
    with closing(Receiver()) as receiver:
        yield receiver


@pytest.fixture(scope="session")
def docker():
    """A test that needs Docker must take this, which puts it into `make test-containers`."""
    require_docker()


# Before `-m` selects by the marks.
@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for test in items:
        suites.mark(test)
    if hasattr(config, "workerinput"):
        items[:] = in_batches(items)


def pytest_collection_finish():
    # What is loaded by now stays, and each full collection would walk through all of it.
    gc.freeze()


def pytest_xdist_make_scheduler(config, log):
    return Scheduling(config, log)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.failed:
        for cluster in _running:
            report.sections += _logs(cluster)
    return report


def _logs(cluster):
    return [
        (str(cluster.directory.log(name)), "\n".join(text.splitlines()[-_LOG_LINES_SHOWN:]))
        for name, text in cluster.unchecked_logs().items()
        if text
    ]
