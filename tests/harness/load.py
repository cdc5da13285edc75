"""Clients that keep pushing while a test does something else."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from tests.harness.git import Work
from tests.harness.waiting import wait_for

_MOST_PUSHES = 5000


class Pushers:
    """Each has a branch of its own in one of the repositories. One push in five is too large to inline."""

    def __init__(self, repos, folder, count=2):
        self._work = [
            (repos[n % len(repos)], f"pusher-{n}", Work.init(folder / f"pusher-{n}")) for n in range(count)
        ]
        self._stop, self._threads = threading.Event(), ThreadPoolExecutor(count)
        self.acknowledged, self.failures, self.durations = {}, [], []

    def __enter__(self):
        self._running = [self._threads.submit(self._push, *work) for work in self._work]
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._threads.shutdown()
        for future in self._running:
            future.result()

    def wait_for_more(self, pushes=6):
        goal = len(self.durations) + pushes
        wait_for(lambda: len(self.durations) >= goal or self.failures, "more pushes")
        assert not self.failures

    def assert_nothing_lost(self, folder):
        assert self.acknowledged
        for number, ((repo, branch), commit) in enumerate(self.acknowledged.items()):
            clone = repo.clone(folder / f"check-{number}", "--bare")
            clone.git("merge-base", "--is-ancestor", commit, branch)

    def _push(self, repo, branch, work):
        for number in range(_MOST_PUSHES):
            if self._stop.is_set():
                return
            commit = work.commit(data=os.urandom(200_000 if number % 5 == 4 else 100))
            began = time.monotonic()
            done = work.try_git("push", repo.url, f"main:refs/heads/{branch}")
            if done.returncode:
                self.failures.append(done.stderr.decode(errors="replace"))
                return
            self.acknowledged[repo, branch] = commit
            self.durations.append(time.monotonic() - began)
