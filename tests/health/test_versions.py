"""Builds and format levels are shown."""

import re

from millpond.cluster.version import FORMAT_LEVEL, build_version
from tests.harness.waiting import wait_for


def test_each_daemons_build_and_each_sets_level_are_shown(cluster, operator_of):
    operator, version = operator_of(cluster), build_version()
    cluster.create()
    wait_for(
        lambda: {each.format_level for each in cluster.client.status().storage_sets} == {FORMAT_LEVEL},
        "the sets to reach this release's level",
    )
    status = operator.run("status").stdout
    assert status.startswith(f"Millpond {version} (format {FORMAT_LEVEL})")
    assert re.search(rf"^\d+ +healthy +node-\d +{FORMAT_LEVEL} ", status, re.MULTILINE)
    for shown in (status, operator.run("storage", "list").stdout):
        assert (
            len(re.findall(rf"^node-\d .* {re.escape(version)} +{FORMAT_LEVEL} ", shown, re.MULTILINE)) == 3
        )
    assert operator.metric("router_info", version=version) == 1
    assert operator.metric("storage_info", version=version) == 3
    assert operator.metric("storage_format_level", storage="node-1") == FORMAT_LEVEL
    assert (
        operator.metric("set_format_level", set=str(cluster.client.status().storage_sets[0].id))
        == FORMAT_LEVEL
    )
