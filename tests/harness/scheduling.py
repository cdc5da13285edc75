"""In which order tests run, and which share a worker."""

import functools
import itertools
from collections import defaultdict

from xdist.scheduler import LoadFileScheduling


class Scheduling(LoadFileScheduling):
    """Tests of one file that follow each other go to one worker, in the order that `in_batches` gave them."""

    def __init__(self, config, log):
        super().__init__(config, log)
        config.option.loadscopereorder = False

    @functools.cached_property
    def _batch_of(self):
        batches = itertools.groupby(self.collection, super()._split_scope)
        return {test: str(number) for number, (_, tests) in enumerate(batches) for test in tests}

    def _split_scope(self, nodeid):
        return self._batch_of[nodeid]

    def _assign_work_unit(self, node):
        if self._works_backwards(node):
            self.workqueue.move_to_end(next(reversed(self.workqueue)), last=False)
        super()._assign_work_unit(node)

    def _works_backwards(self, node):
        """Two workers in five do."""
        return int(node.gateway.id.removeprefix("gw")) % 5 in (1, 3)


def in_batches(tests):
    """Workers take batches from both ends, so the long ones are at the ends, and the short ones come last.

    Tests that start clusters of their own wait much, for timers. They are at one end, as a batch apart from
    the rest of their file. Those of the shared cluster, which keep a core busy meanwhile, are at the other.
    """
    batches = defaultdict(list)
    for test in tests:
        is_apart = "new_cluster" in test.fixturenames and "cluster" not in test.fixturenames
        batches[test.path, is_apart].append(test)
    return [test for batch in sorted(batches.values(), key=_rank) for test in batch]


def _rank(batch):
    fixtures = [name for test in batch for name in test.fixturenames]
    clusters = fixtures.count("running_cluster")
    if "cluster" in fixtures:
        return 3, clusters
    if any(test.get_closest_marker("slow") for test in batch):
        return 0, 0
    return (1 if clusters else 2), -clusters
