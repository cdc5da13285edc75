"""Which tests run at the same time."""

from xdist.scheduler import LoadFileScheduling

# Chromium drops its requests, on loopback too, whenever a container's interface comes or goes.
_ONE_AT_A_TIME = ("tests/chaos/", "tests/dashboard/", "tests/deploy/")


class Scheduling(LoadFileScheduling):
    """Each file's tests go to one worker, and so do all that must not overlap."""

    def _split_scope(self, nodeid):
        return _ONE_AT_A_TIME[0] if nodeid.startswith(_ONE_AT_A_TIME) else super()._split_scope(nodeid)
