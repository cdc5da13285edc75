"""A client that costs next to nothing: it sends prepared requests on a kept-alive connection."""

import http.client
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.parse import urlsplit


class Replayer:
    def __init__(self, url, authorization):
        self._address, self._authorization = urlsplit(url), authorization

    def push_all(self, bodies):
        """Return how long each took."""
        address, times = self._address, []
        headers = {
            "Authorization": self._authorization,
            "Content-Type": "application/x-git-receive-pack-request",
        }
        with closing(http.client.HTTPConnection(address.hostname, address.port)) as connection:
            for body in bodies:
                began = time.perf_counter()
                connection.request("POST", f"{address.path}/git-receive-pack", body, headers)
                report = connection.getresponse().read()
                times.append(time.perf_counter() - began)
                assert b"unpack ok" in report and b"ng refs/" not in report, report
        return times

    def pushes_a_second(self, writers):
        """Each writer is a list of bodies."""
        with ThreadPoolExecutor(len(writers)) as threads:
            began = time.perf_counter()
            pushes = sum(map(len, threads.map(self.push_all, writers)))
            return pushes / (time.perf_counter() - began)
