"""Server CPU for clones with TLS on every link, against nginx moving the same bytes with the same cipher."""

import http.client
import ssl
from contextlib import closing, contextmanager
from functools import partial

import psutil

from benchmarks import clusters, histories, tls_nginx
from benchmarks.table import compare, heading, in_turn
from millpond.cli.local.ports import HOST
from millpond.cluster.git import pktline
from tests.harness import git as stock

PARTS = ("tls_repeated_clone", "tls_first_clone")

_GIB = 1024**3
_ROUNDS = 5
_CIPHER = "TLS_AES_256_GCM_SHA384"

git = partial(stock.git, timeout=None)


class Server:
    """Replays one request on a new connection each time, and only counts the bytes of the response."""

    def __init__(self, port, ca_file, processes, path, headers):
        self._port, self._processes, self._path, self._headers = port, processes, path, headers
        self._context = ssl.create_default_context(cafile=ca_file)

    def download(self, body=None, into=None):
        size, buffer = 0, memoryview(bytearray(1 << 20))
        with closing(http.client.HTTPSConnection(HOST, self._port, context=self._context)) as connection:
            connection.request("POST" if body else "GET", self._path, body, self._headers)
            assert connection.sock.cipher()[0] == _CIPHER
            response = connection.getresponse()
            assert response.status == 200, response.read()
            while count := response.readinto(buffer):
                size += count
                if into:
                    into.write(buffer[:count])
        return size

    def cpu_for_a_gib(self, body, times, at_least):
        """The processes' own time, idle work included. That leaves out git, which is a child."""
        before = self._cpu_seconds()
        sizes = [self.download(body) for _ in range(times)]
        spent = self._cpu_seconds() - before
        assert min(sizes) >= at_least, "the response has no whole pack"
        return spent * _GIB / sum(sizes)

    def _cpu_seconds(self):
        return sum(sum(each.cpu_times()[:2]) for each in self._processes)


def clone_request(source):
    """What `git clone --bare --quiet` sends for the pack."""
    wants = (b"want %b\n" % oid.encode() for oid in histories.refs_of(source).values())
    header = [b"command=fetch\n", b"object-format=sha1\n"]
    arguments = [b"thin-pack\n", b"no-progress\n", b"ofs-delta\n", *wants, b"done\n"]
    sections = (b"".join(map(pktline.packet, each)) for each in (header, arguments))
    return pktline.DELIMITER.join(sections) + pktline.FLUSH


class Comparison:
    """Each public method prints rows. Millpond and nginx take turns."""

    def __init__(self, folder, source, cluster, ports):
        self._folder, self._source, self._cluster, self._ports = folder, source, cluster, ports
        self._repo = cluster.create()
        git(source, "config", "http.sslCAInfo", cluster.router.ca_file)
        git(source, "push", "--quiet", "--mirror", self._repo.url)
        self._repo.optimize()
        self._repo.settle()
        self._files = folder / "files"
        self._files.mkdir()
        with (self._files / "response").open("wb") as file:
            self._size = self._through(cluster.router).download(clone_request(source), file)
        self._for_a_gib = max(_GIB // self._size, 1)

    def tls_repeated_clone(self):
        port, request = self._ports.claim(), clone_request(self._source)
        with tls_nginx.sending(
            self._folder / "sender", port, self._cluster.certificates, self._files
        ) as nginx:
            figures = in_turn(
                _ROUNDS,
                partial(self._cpu, self._through(self._cluster.router), request, self._for_a_gib),
                partial(self._cpu, self._server(port, nginx, "/response"), None, self._for_a_gib),
            )
        compare("a repeated clone, against nginx sending the file", *figures, at_most=1.5)

    def tls_first_clone(self):
        self._with_git_running()
        self._with_the_pack_built()

    def _with_git_running(self):
        """Each clone follows a push, so git runs for it on both sides, and a node fills its cache."""
        requests = {}

        def request(number):
            if number not in requests:
                histories.add_commits(self._source, f"round-{number}", 1)
                git(self._source, "push", "--quiet", self._repo.url, f"round-{number}")
                self._repo.settle()
                requests[number] = clone_request(self._source)
            return requests[number]

        with self._relayed(tls_nginx.running_git, self._folder, "/source.git/git-upload-pack") as nginx:
            servers = self._through(self._cluster.router), nginx
            figures = in_turn(
                _ROUNDS + 2, *(lambda n, each=each: self._cpu(each, request(n), 1, n) for each in servers)
            )
        compare("a first clone, against nginx relaying from nginx and git", *figures, at_most=1.1)

    def _with_the_pack_built(self):
        """Only the relaying: a node has the response, and the router keeps none, so each is its first."""
        router, request = self._cluster.add_router(pack_cache_size=0), clone_request(self._source)
        ours = self._through(router)
        ours.download(request)
        with self._relayed(tls_nginx.sending, self._files, "/response") as nginx:
            figures = in_turn(
                _ROUNDS,
                partial(self._cpu, ours, request, self._for_a_gib),
                partial(self._cpu, nginx, None, self._for_a_gib),
            )
        compare("the same once git is done, against nginx relaying the file", *figures, at_most=1.1)

    def _cpu(self, server, request, times, _):
        # The framing of a pack varies a little from one run of git to the next.
        return server.cpu_for_a_gib(request, times, at_least=0.98 * self._size)

    def _through(self, router):
        daemons = [psutil.Process(each.pid) for each in (router, *self._cluster.nodes)]
        return self._server(router.port, daemons, f"/{self._repo.path}/git-upload-pack")

    @contextmanager
    def _relayed(self, start_origin, served, path):
        origin_port, port, certificates = self._ports.claim(), self._ports.claim(), self._cluster.certificates
        with (
            start_origin(self._folder / f"origin-{port}", origin_port, certificates, served) as origin,
            tls_nginx.relaying(self._folder / f"relay-{port}", port, certificates, origin_port) as relay,
        ):
            yield self._server(port, [*origin, *relay], path)

    def _server(self, port, processes, path):
        headers = {
            "Authorization": f"Bearer {self._cluster.token}",
            "Content-Type": "application/x-git-upload-pack-request",
            "Git-Protocol": "version=2",
        }
        return Server(port, self._cluster.router.ca_file, processes, path, headers)


def run(folder, repository, parts):
    folder /= "tls-clones"
    folder.mkdir()
    source = folder / "source.git"
    histories.clone_or_generate(repository, source, 30_000, 3600, 400)
    git(source, "repack", "-adq", "--write-bitmap-index")
    with clusters.running(folder / "millpond", tls=True) as (cluster, ports):
        comparison = Comparison(folder, source, cluster, ports)
        heading(
            "with TLS: server CPU for a GiB", "runs", "Millpond: median / p99", "nginx", "ratio", "target"
        )
        for part in PARTS:
            if part in parts:
                getattr(comparison, part)()
