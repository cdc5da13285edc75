"""Times Git LFS through the stock client, beside giftless, and what many objects cost a fork and a push."""

import asyncio
import hashlib
import itertools
import os
import shutil
from functools import partial

import aiohttp

from benchmarks import clusters, giftless
from benchmarks.table import compare, heading, in_turn, mark_target, row, seconds, timed
from tests.harness.git import Work
from tests.harness.lfs import LfsWork, oid_of, pointer_to
from tests.harness.processes import peak_memory

MIB = 2**20
LARGE, HUGE = 512 * MIB, 2048 * MIB
SMALL, SMALL_SIZE = 1000, 4096
MANY = 100_000
MAX_RESIDENT = 200 * MIB
PARTS = ("lfs_transfers", "lfs_memory", "lfs_many")


class Comparison:
    def __init__(self, folder, cluster):
        self._folder, self._cluster = folder, cluster
        self._numbers = itertools.count()

    def transfers(self, base, storage):
        def ours():
            repo = self._cluster.create()
            return f"{repo.url}/info/lfs", repo.delete

        def theirs():
            return f"{base}/bench/{next(self._numbers)}.git/info/lfs", partial(shutil.rmtree, storage)

        def large(server, _):
            (url, clean_up), work = server(), self._with_objects(1, LARGE)
            times = self._upload(work, url), self._download(work, url)
            clean_up()
            shutil.rmtree(work.path)
            return times

        def small(server, _):
            return self._upload(self._with_objects(SMALL, SMALL_SIZE), server()[0])

        times = in_turn(5, partial(large, ours), partial(large, theirs))
        for at, (what, target) in enumerate([("upload", 2), ("download", 1.0)]):
            both = ([each[at] for each in server] for server in times)
            compare(f"{what} of {LARGE // MIB} MiB", *both, at_most=target)
        times = in_turn(41, partial(small, ours), partial(small, theirs))
        compare(f"{SMALL:,} uploads of {SMALL_SIZE // 1024} KiB", *times, at_most=1.0)

    def memory(self):
        repo, work = self._cluster.create(), self._with_objects(1, HUGE)
        url = f"{repo.url}/info/lfs"
        took = f"{seconds(self._upload(work, url))} up, {seconds(self._download(work, url))} down"
        peak = max(map(peak_memory, self._cluster.daemons))
        target = mark_target(f"< {MAX_RESIDENT // MIB} MiB", peak < MAX_RESIDENT)
        row(
            f"{HUGE // 1024 // MIB} GiB ({took}): most that a daemon had resident",
            1,
            f"{peak / MIB:.0f} MiB",
            "",
            "",
            target,
        )
        repo.delete()
        shutil.rmtree(work.path)

    def many(self):
        """Both repositories have the same Git objects, so only the LFS objects differ."""
        work = Work.init(self._new_path())
        work.history(100)
        full, empty = (self._cluster.create() for _ in range(2))
        took = timed(asyncio.run, _fill(full, MANY))
        assert full.info()["lfs_objects"] == MANY
        row(f"{MANY:,} uploads of 16 bytes, 32 at once, without git-lfs", 1, seconds(took), "", "", "")
        works = {repo: Work(shutil.copytree(work.path, self._new_path())) for repo in (full, empty)}
        for repo in works:
            work.git("push", "--quiet", repo.url, "main")

        def fork(repo, _):
            clusters.wait_for_rest(self._cluster)
            return timed(repo.fork)

        def push(repo, _):
            works[repo].commit()
            return timed(works[repo].git, "push", "--quiet", repo.url, "main")

        for what, rounds, step in [("fork", 60, fork), ("push of one commit", 100, push)]:
            times = in_turn(rounds, partial(step, full), partial(step, empty), at_a_time=rounds // 20)
            compare(f"{what} with {MANY:,} objects, against none", *times, at_most=1.2)

    def _with_objects(self, count, size):
        """A working copy whose last commit has pointers to new objects, which are in its own LFS folder."""
        work = LfsWork.init(self._new_path())
        for number in range(count):
            digest, temporary = hashlib.sha256(), work.path / "new"
            with temporary.open("wb") as stream:
                for _ in range(max(size // MIB, 1)):
                    digest.update(piece := os.urandom(min(size, MIB)))
                    stream.write(piece)
            oid = digest.hexdigest()
            (folder := work.path / ".git/lfs/objects" / oid[:2] / oid[2:4]).mkdir(parents=True, exist_ok=True)
            temporary.rename(folder / oid)
            pointer = pointer_to(b"").replace(oid_of(b""), oid).replace("size 0", f"size {size}")
            (work.path / f"{number}.bin").write_text(pointer)
        work.git("add", ".")
        work.git("commit", "--quiet", "--message", "Add objects")
        work.git("remote", "add", "origin", "http://unused.invalid/")
        work.git("config", "lfs.locksverify", "false")
        return work

    def _upload(self, work, url):
        clusters.wait_for_rest(self._cluster)
        return timed(work.git, "-c", f"lfs.url={url}", "lfs", "push", "origin", "main", timeout=None)

    def _download(self, work, url):
        objects = work.path / ".git/lfs/objects"
        (stored,) = (path for path in objects.rglob("*") if path.is_file())
        stored.unlink()
        clusters.wait_for_rest(self._cluster)
        took = timed(work.git, "-c", f"lfs.url={url}", "lfs", "fetch", "origin", "main", timeout=None)
        assert stored.exists()
        return took

    def _new_path(self):
        return self._folder / f"lfs-{next(self._numbers)}"


async def _fill(repo, count):
    contents = (os.urandom(16) for _ in range(count))

    async def upload():
        for data in contents:
            async with session.put(
                f"{repo.anonymous_url}/info/lfs/objects/{oid_of(data)}/16", data=data
            ) as response:
                assert response.status == 200, await response.text()

    async with aiohttp.ClientSession(headers={"Authorization": f"Bearer {repo.cluster.token}"}) as session:
        await asyncio.gather(*(upload() for _ in range(32)))


def run(folder, parts):
    if not shutil.which("git-lfs"):
        raise SystemExit("the LFS benchmarks need git-lfs. On Debian: apt install git-lfs")
    with clusters.running(folder / "lfs") as (cluster, ports):
        comparison = Comparison(folder, cluster)
        heading("work", "runs", "Millpond: median / p99", "baseline", "ratio", "target")
        if "lfs_transfers" in parts:
            with giftless.running(folder / "giftless", ports.claim()) as server:
                comparison.transfers(*server)
        if "lfs_memory" in parts:
            comparison.memory()
        if "lfs_many" in parts:
            comparison.many()
