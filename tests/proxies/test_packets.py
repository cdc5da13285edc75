"""Where in a stream a keepalive may go."""

import gzip
from itertools import accumulate
from random import Random
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from millpond.cluster.git.pktline import DELIMITER, FLUSH, packet, skip_pack_data
from millpond.router.git.packets import WholePackets, asks_for_refs, packet_before_pack
from millpond.router.git.rename_warning import WarningSink, packet_for
from millpond.router.git_http.gzip_keepalive import GZIP_HEADER, StoredGzip
from tests.router.test_git_service import MemorySink

PACKETS = st.lists(st.one_of(st.sampled_from([FLUSH, DELIMITER]), st.binary(max_size=12).map(packet)))
WANT = b"want " + b"1" * 40


@given(PACKETS, st.integers(1, 20))
def test_a_stream_is_cut_only_between_packets_and_loses_nothing(packets, step):
    data, cutter, passed = b"".join(packets), WholePackets(), b""
    in_sideband = {0: False}
    for each in packets:
        in_sideband[max(in_sideband) + len(each)] = each[4:5] in (b"\1", b"\2")
    for at in range(0, len(data), step):
        passed += b"".join(cutter.take([data[at : at + step]]))
        assert len(passed) == max(end for end in in_sideband if end <= at + step)
        assert cutter.in_sideband == in_sideband[len(passed)]
    assert passed == data


@pytest.mark.parametrize("step", [4, 9, 25, 1000])
def test_runs_of_pack_data_are_cut_like_any_other_packets(step):
    packets = [packet(b"\1" + b"0005\1" * n) for n in range(5)] + [FLUSH, packet(b"\1")]
    data, cutter, passed = b"".join(packets), WholePackets(), b""
    ends = [0, *accumulate(map(len, packets))]
    for at in range(0, len(data), step):
        passed += b"".join(cutter.take([data[at : at + step]]))
        assert len(passed) == max(end for end in ends if end <= at + step)
        assert cutter.in_sideband == (len(passed) not in (0, ends[-2]))


@pytest.mark.parametrize("step", [8196, 8197, 8198, 65520, 100_000, 1_000_000])
def test_packets_of_the_sizes_that_git_uses_are_cut_like_any_others(step):
    small, large = (packet(b"\1".ljust(size, b"\n")) for size in (8193, 65516))
    packets = [small, small, large, packet(b"\1PACK"), large, small, packet(b"\3" * 8193), small, large]
    data, cutter, passed = b"".join(packets), WholePackets(), b""
    ends = [0, *accumulate(map(len, packets))]
    for at in range(0, len(data), step):
        passed += b"".join(cutter.take([data[at : at + step]]))
        assert len(passed) == max(end for end in ends if end <= at + step)
        assert cutter.in_sideband == (len(passed) not in (0, ends[-3]))
    assert skip_pack_data(data, 0) == ends[-4]


@given(st.lists(st.lists(st.sampled_from([0, 1, 65534, 65535, 65536, 200_000]), max_size=3), max_size=3))
def test_a_padded_response_is_gzip_whatever_the_sizes_of_its_pieces(sizes):
    writes = [[Random(size).randbytes(size) for size in each] for each in sizes]
    stored = StoredGzip()
    blocks = [block for pieces in writes for block in stored.blocks(pieces)]
    assert gzip.decompress(b"".join([GZIP_HEADER, *blocks, stored.end()])) == b"".join(map(b"".join, writes))


@pytest.mark.parametrize("step", [1, 3, 100])
def test_a_pack_without_framing_passes_and_takes_no_keepalive(step):
    data, cutter = packet(b"NAK\n") + b"PACK0005\x01 and more", WholePackets()
    passed = [piece for at in range(0, len(data), step) for piece in cutter.take([data[at : at + step]])]
    assert (b"".join(passed), cutter.in_sideband) == (data, False)


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ([b"command=fetch", WANT, b"have x", b"done"], packet(b"packfile\n")),
        ([b"command=fetch", WANT, b"have x"], None),
        ([b"command=fetch", WANT, b"deepen 1", b"done"], None),
        ([b"command=ls-refs"], None),
        ([WANT + b" side-band-64k", b"done"], packet(b"NAK\n")),
        ([WANT + b" side-band-64k", b"have x", b"done"], None),
        ([WANT, b"done"], None),
    ],
)
def test_an_answer_is_begun_ahead_only_if_its_first_packet_is_certain(lines, expected):
    assert packet_before_pack(b"".join(packet(line + b"\n") for line in lines)) == expected


@pytest.mark.parametrize("step", [1, 7, 100])
@pytest.mark.parametrize(
    ("before", "band"),
    [
        (packet(b"shallow x") + FLUSH + packet(b"NAK\n"), packet(b"\2counting") + packet(b"\1PACK") + FLUSH),
        (packet(b"NAK\n") + b"PACK0005\x01 with no side band", b""),
        (packet(b"acknowledgments\n") + FLUSH, b""),
    ],
)
async def test_the_warning_of_a_rename_comes_just_before_the_side_band(before, band, step):
    context, data = SimpleNamespace(is_renamed=True, renaming="a is now b"), before + band
    sink = WarningSink(received := MemorySink(), context)
    *pieces, last = (data[at : at + step] for at in range(0, len(data), step))
    for piece in pieces:
        await sink.write([piece])
    await sink.finish(last)
    assert received.data == before + (band and packet_for(context) + band)


@pytest.mark.parametrize(
    ("lines", "is_listing"),
    [
        ([b"command=ls-refs\n", None, b"peel\n"], True),
        ([b"agent=x", b"command=ls-refs"], True),
        ([b"command=fetch", b"server-option=command=ls-refs", None, WANT], False),
        ([b"command=fetch", None, b"command=ls-refs"], False),
        ([WANT], False),
    ],
)
def test_only_the_command_makes_a_request_a_listing(lines, is_listing):
    request = b"".join(packet(line) if line else DELIMITER for line in lines) + FLUSH
    assert asks_for_refs(request) is is_listing
