"""The walk that finds last commits, on histories long enough for it to call git, and with no cluster."""

from contextlib import closing
from random import Random

import pytest

from millpond.node.browse.last_commits import LastCommits
from millpond.node.browse.objects import ObjectReader
from millpond.node.git.command import Git
from tests.forge.histories import stock_last_commit, stock_tree
from tests.forge.test_old_faults import branch as commit_on
from tests.forge.test_old_faults import folder
from tests.harness.faulty import entry
from tests.harness.git import Work

PATHS = [b"%bf%d" % (folder, n) for folder in (b"", b"a/", b"a/\1b/", b":c/") for n in range(7)]


def generate(path, seed):
    """Few contents, so that branches make the same changes, and merges that take either side or neither."""
    random, work, script = Random(seed), Work.init(path), []
    tips = dict.fromkeys(range(3), (0, dict.fromkeys(PATHS, 0)))
    for mark in range(1, 201):
        branch = random.randrange(3) if mark > 1 else 0
        (parent, files), (other, theirs) = tips[branch], tips[(branch + 1) % 3]
        is_merge = other not in (0, parent) and parent and random.random() < 0.15
        files = {name: (theirs if is_merge and random.random() < 0.5 else files)[name] for name in PATHS}
        if random.random() < 0.5:
            files[PATHS[int(random.random() ** 3 * len(PATHS))]] = random.randrange(3)
        time = 1_600_000_000 + mark + random.choice([0, 0, -50])
        script += [
            b"commit refs/heads/b%d\nmark :%d\ncommitter A <a@b> %d +0000\ndata 0" % (branch, mark, time)
        ]
        script += [b"from :%d" % parent] * bool(parent) + [b"merge :%d" % other] * bool(is_merge)
        script += [b"M 100644 inline %b\ndata 1\n%d" % each for each in files.items()]
        tips[branch] = (mark, files)
    work.git("fast-import", "--quiet", stdin=b"\n".join(script) + b"\n")
    return work


class Counting(ObjectReader):
    starts_of_git = 0

    def from_git(self, *args, paths):
        self.starts_of_git += 1
        return super().from_git(*args, paths=paths)


@pytest.mark.parametrize("seed", range(3))
def test_each_path_gets_the_commit_that_git_log_gives(tmp_path, seed):
    work, starts = generate(tmp_path, seed), 0
    for branch in ("b0", "b1"):
        tip, paths = (
            work.git("rev-parse", branch).encode(),
            [each[0] for each in stock_tree(work, "-r", "-t", branch)],
        )
        expected = {path: stock_last_commit(work, branch, path).encode() for path in paths}
        for asked in (paths, [each for each in paths if each.startswith(b"a/")], paths[-1:]):
            with closing(Counting(Git("git"), tmp_path / ".git")) as objects:
                assert LastCommits(objects).of(tip, asked) == [expected[path] for path in asked]
                starts += objects.starts_of_git
    assert starts


@pytest.mark.parametrize("later", [0, 13])
def test_odd_entry_gets_the_commit_that_added_it(work, later):
    old, empty, slash = entry(work, "old"), folder(work, "empty", b""), folder(work, "a/b", entry(work, "c"))
    added = {b"old": commit_on(work, "main", old)}
    added[b"empty"] = commit_on(work, "main", empty + old, added[b"old"])
    added[b"a/b/c"] = tip = commit_on(work, "main", slash + empty + old, added[b"empty"])
    for _ in range(later):
        tip = work.git("commit-tree", "-m", "Later", "-p", tip, "main^{tree}")
    with closing(ObjectReader(Git("git"), work.path / ".git")) as objects:
        assert LastCommits(objects).of(tip.encode(), list(added)) == list(map(str.encode, added.values()))
