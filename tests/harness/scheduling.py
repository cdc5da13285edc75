"""In which order tests run, and which run at the same time."""

from collections import defaultdict

from xdist.scheduler import LoadFileScheduling


class Scheduling(LoadFileScheduling):
    """Each file's tests go to one worker, and the files go out in the order of `longest_first`."""

    def __init__(self, config, log):
        super().__init__(config, log)
        config.option.loadscopereorder = False


def longest_first(tests):
    """So that no worker is left alone with a long file at the end. A file's tests keep their order.

    The files that use the shared cluster follow those that start their own, so it does not idle beside them.
    """
    files = defaultdict(list)
    for test in tests:
        files[test.path].append(test)

    def rank(file):
        fixtures = [name for test in file for name in test.fixturenames]
        if any(test.get_closest_marker("slow") for test in file):
            return 0, 0
        if "cluster" in fixtures:
            return 2, -fixtures.count("running_cluster")
        return (1 if "running_cluster" in fixtures else 3), -fixtures.count("running_cluster")

    return [test for file in sorted(files.values(), key=rank) for test in file]
