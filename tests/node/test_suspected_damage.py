"""Damage starts a check of the disk, at a limited pace. A bad request starts none."""

import asyncio
import re
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from millpond.cluster.git import pktline
from millpond.cluster.rpc import calls
from millpond.node.git.command import GitFailed
from millpond.node.git.fetch_response import FetchResponse
from millpond.node.replicas.suspected_damage import LONGEST_WAIT, SHORTEST_WAIT, Suspects
from millpond.node.server import scrub
from millpond.node.storage import disk
from tests.forge.editing import published, refusal
from tests.git_clients.archives import request
from tests.harness import disks
from tests.harness.faulty import commit_tree, entry, write
from tests.harness.git import try_git
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct, route_to

ID = "1" * 40
PHRASES = (
    "possible repository corruption inflate: No space left",
    f"x\nfatal: packed object {ID} (stored in ./objects/pack/pack-{ID}.pack) is corrupt",
    f"x\nerror: inflate: data stream error\nerror: Could not read {ID}\n",
)


def fetch(repo, node, *arguments):
    """From one node, which fails the call if it suspects its copy."""
    parts = ([b"command=fetch"], [each.encode() for each in (*arguments, "done")])
    body = pktline.DELIMITER.join(b"".join(map(pktline.packet, part)) for part in parts) + pktline.FLUSH
    return Direct(repo.cluster, node).stream(calls.UPLOAD_PACK, route_to(repo, protocol="version=2"), body)


@contextmanager
def no_check_of(repo):
    yield
    assert not [line for line in checks_in(repo.cluster) if repo.path in line]


def checks_in(cluster):
    lines = (line for node in cluster.nodes for line in node.log_text().splitlines())
    return [line for line in lines if "checking a suspect" in line]


def test_bad_filter_is_refused_with_its_cause(cluster, work, tmp_path):
    work.commit("d/file")
    repo = published(cluster, work)
    causes = {
        "main:nope": "no such revision or file",
        f"{ID}:file": "no such revision or file",
        f"{ID}~1^{{tree}}": "no such revision or file",
        ":/((a{200}){200}){200}": "no such revision or file|to look up",
        "--all": "no such revision or file",
        ID: "no such object",
        "main:d": "that is a tree",
        "HEAD": "that is a commit",
    }
    with no_check_of(repo):
        for number, (name, cause) in enumerate(causes.items()):
            options = ("-c", f"protocol.version={number % 2 * 2}", f"--filter=sparse:oid={name}")
            said = try_git(tmp_path, "clone", *options, repo.url, "clone").stderr.decode()
            assert f"unable to access sparse blob in '{name}'" in said and re.search(cause, said)
            assert "corruption" not in said


def test_verbose_archive_that_lists_a_sign_of_damage_is_only_a_bad_request(cluster, work):
    folder = write(
        work, "tree", entry(work, ".gitattributes", "* working-tree-encoding\n") + entry(work, "f")
    )
    commit_tree(
        work, write(work, "tree", entry(work, "error: inflate: x") + b"40000 z\0" + bytes.fromhex(folder))
    )
    repo = published(cluster, work)
    for options in ([], ["--prefix=error: inflate: x/"]):
        body = request("-v", *options, "main")
        said = refusal(Direct(cluster, cluster.nodes[0]).stream, calls.UPLOAD_ARCHIVE, route_to(repo), body)
        assert said.startswith("400") and "working-tree-encoding" in said


def test_fetch_that_quotes_a_sign_of_damage_is_only_a_bad_request(cluster, work):
    want, repo = f"want {work.commit()}", published(cluster, work)
    repo.settle()
    for phrase in PHRASES:
        for line in ("", "filter ", "filter sparse:oid=main:", "deepen-not ", "shallow ", "have ", "want "):
            assert refusal(fetch, repo, cluster.nodes[0], want, line + phrase).startswith("400"), line


def test_push_that_quotes_a_sign_of_damage_is_only_refused(cluster, work):
    repo = cluster.create()
    with no_check_of(repo):
        for number, phrase in enumerate(PHRASES):
            work.git("checkout", "--quiet", "--orphan", f"b{number}")
            url = phrase.replace("\n", r"\n")
            work.commit(".gitmodules", f'[submodule "a"]\npath = a\nurl = "-{url}"\n')
            said = work.try_git("push", repo.url, "HEAD").stderr.decode()
            assert "remote unpack failed" in said and "(the pack was refused)" in said, said


def test_failure_of_pack_objects_is_not_called_corruption(cluster, work):
    script = (
        f"commit refs/heads/main\ncommitter A <a@b> 1 +0000\ndata 0\nM 644 inline {'d/' * 2100}f\ndata 0\n"
    )
    work.git("fast-import", "--quiet", stdin=script)
    repo, is_limited = cluster.create(), work.try_git("ls-tree", "-r", "main").returncode
    work.git("-c", "core.maxTreeDepth=4000", "push", repo.url, "main")
    repo.settle()
    answer = fetch(repo, cluster.nodes[0], f"want {work.git('rev-parse', 'main')}")
    assert (b"\3exceeded maximum allowed tree depth" if is_limited else b"PACK") in answer
    assert b"corruption" not in answer


def test_damage_that_only_pack_objects_meets_is_repaired(new_cluster, work):
    cluster = new_cluster(node_settings={"scrub_rate": 0})
    tip, repo = work.commit(), published(cluster, work, visibility="public")
    fork, node = repo.fork(), cluster.nodes[0]
    (index,) = disks.pool_directories(fork)[node.name].glob("objects/pack/*.idx")
    sound = index.read_bytes()
    disks.flip_a_byte(index, sound.index(bytes.fromhex(work.git("rev-parse", "HEAD:file"))) + 19)
    with pytest.raises(Exception, match=r"(?i)checking its copy|payload|broke|connection"):
        fetch(fork, node, f"want {tip}")
    wait_for(lambda: disk.read(index) == sound, "the repair")
    assert checks_in(cluster)


@pytest.mark.parametrize(
    ("status", "said", "is_damage"),
    [
        (128, f"fatal: bad tree object {ID}\n", True),
        (128, f"Counting objects: 1\rCounting objects: 2, done.\nfatal: unable to read {ID}\n", True),
        (128, f"x is not a valid attribute name: a:1\nfatal: unable to read tree ({ID})\n", True),
        (255, f"error: invalid object 100644 {ID} for 'a'\nerror: cannot read '{ID}'\n", True),
        (128, f"error: invalid object 100644 {ID} for 'a'\nfatal: pathspec 'b' did not match\n", False),
        (128, f"error: invalid path '../\nfatal: bad object {ID}'\nfatal: failed to unpack\n", False),
        (255, f"error: path too long: a\nfatal: bad object {ID}\n", False),
        (255, f"error: Could not read {ID}\n" * 200, False),
    ],
    ids=range(8),
)
def test_only_lines_that_cannot_be_quoted_count(status, said, is_damage):
    assert GitFailed("any", status, said.encode()[-8192:]).suggests_damage == is_damage


@pytest.mark.parametrize("step", [1, 3, 7, 1000])
def test_errors_are_held_back_however_the_output_is_cut(step):
    start = pktline.packet(b"packfile\n") + pktline.DELIMITER + pktline.sideband(2, b"fatal: ")
    start += pktline.sideband(1, b"PACK0009\3oops0008ERR ") + b"0005\1" + pktline.sideband(2, b"why\n")
    data, response = start + pktline.sideband(3, b"aborting"), FetchResponse()
    assert b"".join(response.feed(data[at : at + step]) for at in range(0, len(data), step)) == start
    assert (response.pack_failed, response.messages) == (True, b"fatal: why\n")


def record(number, pool=None):
    return SimpleNamespace(id=number, label="a", network=pool and SimpleNamespace(pool_id=pool))


def test_check_that_finds_nothing_delays_the_next_and_no_report_is_lost():
    suspects, now, waits = Suspects("node"), 0, []
    for _ in range(12):
        suspects.report(record(1))
        began = now
        while suspects.take(now) != 1:
            now += SHORTEST_WAIT
        waits.append(now - began)
        suspects.found_sound(1, now)
    assert waits[:4] == [0, 10, 20, 40] and waits[-1] == LONGEST_WAIT
    suspects.found_damaged(1)
    suspects.report(record(1))
    assert suspects.take(now) == 1


def test_forks_share_one_check_of_their_pool():
    suspects = Suspects("node")
    for number in (1, 2, 1, 2):
        suspects.report(record(number, pool=9))
    assert sorted(iter(lambda: suspects.take(0), None)) == [1, 2, 9]


async def test_suspects_are_read_at_a_limited_rate(tmp_path, monkeypatch):
    (path := tmp_path / "pack").write_bytes(bytes(4 << 20))
    file, suspects, pauses = disk.identify(path), Suspects("node"), []

    async def nothing():
        return None

    async def sleep(seconds):
        pauses.append(seconds)
        if pauses.count(0.5) == 2:
            raise asyncio.CancelledError

    applied = SimpleNamespace(files=dict.fromkeys(range(12), file))
    replica = SimpleNamespace(
        deleted=False, damage=None, target=record(1), applied=applied, attempt=nothing, inspect=nothing
    )
    local_set = SimpleNamespace(
        is_stopped=False,
        store=SimpleNamespace(path=lambda _: path),
        applier=SimpleNamespace(suspects=suspects, replicas={1: replica}),
    )
    suspects.report(record(1))
    monkeypatch.setattr(scrub, "asyncio", SimpleNamespace(sleep=sleep, timeout=asyncio.timeout))
    monkeypatch.setattr(scrub, "next_tick", sleep)
    scrubber = scrub.Scrubber(SimpleNamespace(scrub_interval=1, scrub_rate=0), lambda: [local_set])
    with pytest.raises(asyncio.CancelledError):
        await scrubber.watch_suspects()
    assert sum(pauses[1:-1]) >= 3, "48 MiB at 16 MiB a second"
