"""Holds daemons at one of the named points of `millpond.cluster.runtime.failpoints`."""

from tests.harness.waiting import wait_for


class Failpoint:
    def __init__(self, folder, point, daemon=None):
        self._folder, self._point = folder, point
        self._name = getattr(daemon, "name", daemon)
        self._latch = folder / (f"{point}@{self._name}" if self._name else point)

    def __enter__(self):
        for mark in self._marks():
            mark.unlink()
        self._latch.touch()
        return self

    def __exit__(self, *failure):
        self.open()

    def open(self):
        self._latch.unlink(missing_ok=True)

    def reached(self):
        """The names of the daemons that have come to it."""
        return sorted(mark.stem.rpartition("@")[2] for mark in self._marks())

    def wait_reached(self, timeout=30):
        """Return the name of a daemon that has come to it."""
        return wait_for(self.reached, f"a daemon to reach {self._latch.name}", timeout)[0]

    def _marks(self):
        return list(self._folder.glob(f"{self._point}@{self._name or '*'}.reached"))
