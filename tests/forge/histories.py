"""Generated histories with all that is awkward to browse, and stock git's answers about them."""

import ast
import hashlib
import io
import re
import tarfile
import zipfile
from datetime import datetime
from random import Random

from millpond.cluster.api.json_bytes import given
from tests.harness.git import Work

NAMES = [
    b"a.txt",
    b"caf\xe9",
    "żółć 雪".encode(),
    b"new\nline",
    b'q"uo\\te',
    b"*",
    b":(top)x",
    b"-n",
    b"a+b%20&=#?",
]
FOLDERS = [b"", b"src/", b"src/deep/er/", b"\xff\xfe/", b"[ab]/", b"tab\there/"]
BRANCHES = [b"main", b"topic/{x}", b"br\xe4nch", b"a+b&c#d%41"]
MODES = {
    b"100644": "file",
    b"100755": "executable",
    b"120000": "symlink",
    b"160000": "submodule",
    b"040000": "folder",
}
STATUSES = {b"A": "added", b"D": "deleted", b"M": "modified", b"R": "renamed", b"T": "type-changed"}


def generate(path, object_format, seed, commits=70):
    """Branches that merge into each other. The clock stands still at times, and goes back at others."""
    random, work = Random(seed), Work.init(path, object_format)
    script, tips, now = [], {}, 1_600_000_000

    def text():
        return b"".join(b"line %d \xe9\n" % random.randrange(10**9) for _ in range(12))

    for mark in range(1, commits + 1):
        branch = BRANCHES[0] if mark == 1 else random.choice(BRANCHES)
        first = tips.get(branch) or tips.get(BRANCHES[0])
        others = [each for each in tips.values() if each != first]
        merged = random.sample(others, min(len(others), random.choice([0, 0, 0, 1, 1, 2])))
        files = dict(first[1]) if first else {}
        for _, theirs in merged:
            files |= {name: file for name, file in theirs.items() if random.random() < 0.7}
        for _ in range(random.randint(0 if merged else 1, 3)):
            fresh, old = random.choice(FOLDERS) + random.choice(NAMES), random.choice([*files, None])
            action = (
                random.choice(["add", "add", "odd", "edit", "edit", "rename", "delete"]) if old else "add"
            )
            if action == "add":
                files[fresh] = (random.choice([b"100644", b"100755"]), text())
            elif action == "odd":
                link = hashlib.new(object_format, text()).hexdigest().encode()
                kinds = [(b"100644", b"\0" + random.randbytes(99)), (b"120000", b"../x"), (b"160000", link)]
                files[random.choice([fresh, old])] = random.choice([*kinds, (b"100644", b"")])
            else:
                mode, data = files.pop(old)
                if action != "delete":
                    edited = data + b"diff --git a/%d" % mark if mode.startswith(b"100") else data
                    files[fresh if action == "rename" else old] = (mode, edited)
        now += random.choice([0, 0, 60, 3600, -500])
        zone, name = random.choice([b"+0000", b"-0330", b"+0545"]), random.choice([b"Ada", b"Ren\xe9"])
        script += [b"commit refs/heads/%b\nmark :%d" % (branch, mark)]
        script += [b"author %b <a\xff@example.com> %d %b" % (name, now - 9, zone)]
        script += [b"committer Bob <bob@example.com> %d %b" % (now, zone)]
        script += [_data(random.choice([b"Change %d\n\nwhy\n", b"\xa1%d!", "é %d\n".encode()]) % mark)]
        script += [b"from :%d" % first[0]] if first else []
        script += [*(b"merge :%d" % each[0] for each in merged), b"deleteall"]
        for name, (mode, data) in files.items():
            quoted = b'"%b"' % b"".join(b"\\%03o" % byte for byte in name)
            is_link = mode == b"160000"
            script += [b"M %b %b %b" % (mode, data if is_link else b"inline", quoted)]
            script += [] if is_link else [_data(data)]
        if mark % 20 == 0:
            script += [
                b"tag v%d\nfrom :%d\ntagger Bob <b@example.com> %d +0000" % (mark, mark, now),
                _data(b"v"),
            ]
        tips[branch] = (mark, files)
    work.git("fast-import", "--quiet", stdin=b"\n".join(script) + b"\n")
    work.git("tag", "light", "main~2")
    return work


def _data(data):
    return b"data %d\n%b" % (len(data), data)


def stock(work, *args):
    """Git's exact bytes."""
    done = work.try_git("--literal-pathspecs", *args)
    assert done.returncode == 0, done.stderr
    return done.stdout


def exact(answer, field):
    return given(field, getattr(answer, field), getattr(answer, f"{field}_base64"))


def stock_log(work, *args):
    form = "--format=%H%x00%T%x00%P%x00%an%x00%ae%x00%aI%x00%cn%x00%ce%x00%cI%x00%B"
    fields = stock(work, "log", "-z", "--encoding=none", form, *args).split(b"\0")[:-1]
    for at in range(len(fields)):
        if at % 10 in (5, 8):
            fields[at] = datetime.fromisoformat(fields[at].decode()).isoformat().encode()
    return [fields[at : at + 10] for at in range(0, len(fields), 10)]


def as_logged(commit):
    people = [
        field
        for who in (commit.author, commit.committer)
        for field in (exact(who, "name"), exact(who, "email"), who.date.isoformat().encode())
    ]
    ids = (commit.id, commit.tree, " ".join(commit.parents))
    return [*map(str.encode, ids), *people, exact(commit, "message")]


def stock_tree(work, *args):
    lines = [line.split(b"\t", 1) for line in stock(work, "ls-tree", "-z", "-l", *args).split(b"\0")[:-1]]
    return [
        (path, MODES[mode], oid.decode(), int(size) if size.isdigit() else None)
        for (mode, _, oid, size), path in ((facts.split(), path) for facts, path in lines)
    ]


def as_listed(entries):
    return [(exact(each, "path"), each.mode, each.id, each.size) for each in entries]


def stock_changes(work, *args):
    raw, counts = (
        iter(stock(work, "diff", "-z", "--no-abbrev", kind, *args).split(b"\0")[:-1])
        for kind in ("--raw", "--numstat")
    )
    changes = []
    for facts in raw:
        old_mode, new_mode, old, new, status = facts[1:].split()
        old_path, (added, deleted, named) = next(raw), next(counts).split(b"\t", 2)
        new_path = old_path if named else (next(raw), next(counts), next(counts))[0]
        sides = [
            (path, MODES[mode], oid.decode()) if int(mode) else None
            for path, mode, oid in ((old_path, old_mode, old), (new_path, new_mode, new))
        ]
        lines = (True, None, None) if added == b"-" else (False, int(added), int(deleted))
        changes.append((STATUSES[status[:1]], *sides, *lines))
    return changes


def as_changed(comparison):
    def side(file):
        return file and (exact(file, "path"), file.mode, file.id)

    return [
        (each.status, side(each.old), side(each.new), each.binary, each.additions, each.deletions)
        for each in comparison.files
    ]


def unpacked(data):
    """{name: (mode, content)} of a tar.gz or a zip."""
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return {each.filename: (each.external_attr, archive.read(each)) for each in archive.infolist()}
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:gz") as archive:
        return {
            each.name: (each.mode, archive.extractfile(each).read() if each.isfile() else each.linkname)
            for each in archive
        }


def stock_blame(work, *args):
    """The runs of `git blame --porcelain`, as (commit, line, lines, original path, original line)."""
    runs = []
    for line in stock(work, "-c", "core.quotePath=true", "blame", "--line-porcelain", *args).split(b"\n"):
        if found := re.fullmatch(rb"([0-9a-f]{40,}) (\d+) (\d+) (\d+)", line):
            runs.append([found[1].decode(), int(found[3]), int(found[4]), None, int(found[2])])
        elif line.startswith(b"filename "):
            name = line.removeprefix(b"filename ")
            runs[-1][3] = ast.literal_eval("b" + name.decode()) if name.startswith(b'"') else name
    return list(map(tuple, runs))


def as_blamed(runs):
    return [
        (each.commit, each.line, each.lines, exact(each, "original_path"), each.original_line)
        for each in runs
    ]


def stock_grep(work, *options, revision="main", path=None):
    done = work.try_git(
        "--literal-pathspecs", "grep", "-z", "-n", "-I", *options, revision, "--", *filter(None, [path])
    )
    assert done.returncode in (0, 1) and not done.stderr, done.stderr
    found = re.findall(rb"[^:]+:([^\0]+)\0(\d+)\0([^\n]*)\n", done.stdout)
    return [(path, int(line), text) for path, line, text in found]


def as_matched(matches):
    return [(exact(each, "path"), each.line, exact(each, "text")) for each in matches]


def stock_last_commit(work, revision, path):
    return stock(work, "log", "-1", "--format=%H", revision, "--", path).strip().decode()
