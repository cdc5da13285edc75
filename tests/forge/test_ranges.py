"""`raw` answers a Range header as RFC 9110 says."""

from random import Random

import pytest
import requests

from millpond.errors import RangeNotSatisfiable
from millpond.node.storage import disk
from millpond.router.web.ranges import requested
from tests.forge.editing import published, stock_commit
from tests.forge.test_browsing_edges import get
from tests.harness import disks
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct

LARGE = Random(2).randbytes(2_500_000)


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("bytes=2-4", range(2, 5)),
        ("Bytes=009-", range(9, 10)),
        ("bytes=-3", range(7, 10)),
        ("bytes=-30", range(10)),
        ("bytes=5-" + "9" * 5000, range(5, 10)),
        ("bytes=4-5, ,0-3,\t50-", range(6)),
        *((ignored, None) for ignored in ("", "bytes=", "bytes=-", "bytes=4-2", "bytes=+1-2", "lines=1-2")),
        ("bytes=0-1,5-6", None),
    ],
    ids=lambda value: str(value)[:20],
)
def test_header_is_read(header, expected):
    assert requested(header, 10) == expected


def test_range_with_no_byte_of_the_file_cannot_be_satisfied():
    for header, size in (("bytes=10-", 10), ("bytes=-0", 10), ("bytes=10-11,20-", 10), ("bytes=0-", 0)):
        with pytest.raises(RangeNotSatisfiable):
            requested(header, size)
    assert requested("bytes=-1", 0) is None


def check_ranges(repo, name, data):
    size, half = len(data), len(data) // 2
    spans = {f"{half}-": (half, size), "0-0": (0, 1), "2-4": (2, 5), "-1": (size - 1, size), "0-": (0, size)}
    for spec, (start, stop) in (spans | {f"1-{half}": (1, half + 1)}).items():
        answer = get(repo, f"raw?path={name}", Range=f"bytes={spec}")
        assert (answer.status_code, answer.content == data[start:stop]) == (206, True), spec
        assert answer.headers["Content-Range"] == f"bytes {start}-{stop - 1}/{size}"
        assert answer.headers["Content-Length"] == str(stop - start)


def test_part_of_a_small_or_a_streamed_file_is_sent(cluster, work):
    files = {"small": b"0123456789", "large": LARGE}
    stock_commit(work, files)
    repo = published(cluster, work)
    for name, data in files.items():
        check_ranges(repo, name, data)
        route, tag = f"raw?path={name}", f'"{work.git("rev-parse", f"HEAD:{name}")}"'
        beyond = get(repo, route, Range=f"bytes={len(data)}-")
        assert (beyond.status_code, beyond.headers["Content-Range"]) == (416, f"bytes */{len(data)}")
        assert beyond.json()["error"]["code"] == "range_not_satisfiable"
        assert get(repo, route, Range="bytes=1-1", **{"If-Range": tag}).content == data[1:2]
        assert get(repo, route, Range="bytes=1-1", **{"If-None-Match": tag}).status_code == 304
        for other in ('"other"', f"W/{tag}", "Sat, 01 Jan 2000 00:00:00 GMT"):
            whole = get(repo, route, Range="bytes=1-1", **{"If-Range": other})
            assert (whole.status_code, whole.content == data) == (200, True)
        with requests.Session() as session:
            session.trust_env = False
            head = session.head(whole.url, headers={**whole.request.headers, "If-Range": tag})
        assert (head.status_code, head.headers["Accept-Ranges"]) == (200, "bytes")
        assert head.headers["Content-Length"] == str(len(data))


def test_range_is_not_taken_from_a_damaged_copy(new_cluster, work):
    cluster = new_cluster(node_settings={"scrub_rate": 0})
    stock_commit(work, {"large": LARGE})
    repo, at = published(cluster, work), 1_500_000
    packs = [next(each.glob("objects/pack/*.pack")) for each in repo.directories().values()]
    sound, route = packs[0].read_bytes(), "raw?path=large"
    assert get(repo, route, Range="bytes=0-0").status_code == 206
    (server,) = (
        n for n, node in enumerate(cluster.nodes) if Direct(cluster, node).status().load.cache_misses
    )
    pack = next(each for each in packs if each.is_relative_to(cluster.nodes[server].data_dir))
    disks.flip_a_byte(pack, sound.index(LARGE[at : at + 16]))
    # The same file is asked of the same node, which has no answer for the new generation.
    repo.update(quota=1 << 40)
    repo.settle()
    assert get(repo, route, Range=f"bytes={at}-{at + 9}").content == LARGE[at : at + 10]
    wait_for(lambda: disk.read(pack) == sound, "the repair")
