from functools import partial

import pytest

from tests.upgrade.mixed import MixedCluster


@pytest.fixture
def mixed_cluster(last_release, new_cluster):
    """`mixed_cluster(nodes=3, new=[], routers=1, …)` runs the last release, but for the daemons in `new`."""

    def start(nodes=3, *, new=(), routers=1, **options):
        kind = partial(MixedCluster, release=last_release, new=new, routers=routers)
        return new_cluster(nodes, kind=kind, **options)

    return start
