"""Bare repositories to measure with, and commits to push to them."""

from random import Random

from tests.harness.git import git, parse_refs

_WHO = "Tess Ter <tess@example.com>"


def generate(path, commits, blob_bytes, refs):
    """Each commit adds to one of 2,000 files, so there are deltas, and brings four objects."""
    random, files, script = Random(commits), {}, []
    for number in range(1, commits + 1):
        name = f"part-{random.randrange(40)}/file-{random.randrange(50)}"
        files[name] = files.get(name, b"")[-4 * blob_bytes :] + random.randbytes(blob_bytes)
        header = f"commit refs/heads/main\nmark :{number}\ncommitter {_WHO} {1_600_000_000 + number} +0000\n"
        script.append(f"{header}data 7\nChange\nM 100644 inline {name}\ndata {len(files[name])}\n".encode())
        script.append(files[name])
    script += [f"\nreset refs/tags/v{n}\nfrom :{1 + n * commits // refs}\n".encode() for n in range(1, refs)]
    git(path.parent, "init", "--quiet", "--bare", "--initial-branch=main", path)
    git(path, "fast-import", "--quiet", stdin=b"".join(script), timeout=None)
    git(path, "repack", "-adfq", timeout=None)
    git(path, "pack-refs", "--all")


def clone_or_generate(repository, path, commits, blob_bytes, refs):
    if repository:
        # A local clone would keep a .promisor file, and git then writes no bitmap.
        git(".", "clone", "--quiet", "--bare", "--no-local", repository, path)
    else:
        generate(path, commits, blob_bytes, refs)


def copy(source, path):
    git(path.parent, "clone", "--quiet", "--mirror", source, path)
    git(path, "remote", "remove", "origin")
    return path


def refs_of(path):
    return parse_refs(git(path, "show-ref"))


def objects_in(path):
    counts = dict(line.split(": ") for line in git(path, "count-objects", "-v").splitlines())
    return int(counts["in-pack"]), int(counts["size-pack"]) * 1024


def add_commits(path, branch, count, start="HEAD"):
    """On a new branch. Each changes one small file. Return their ids in order, after that of the start."""
    first, script = git(path, "rev-parse", start), []
    for number in range(count):
        text = f"{branch} {number}\n"
        script += [f"commit refs/heads/{branch}", f"committer {_WHO} {1_800_000_000 + number} +0000"]
        script += ["data 7", "Change", *([] if number else [f"from {first}"])]
        script += ["M 100644 inline bench.txt", f"data {len(text)}", text]
    git(path, "fast-import", "--quiet", stdin="\n".join(script))
    return [first, *git(path, "rev-list", "--reverse", f"{first}..{branch}").split()]


def add_packed_refs(path, refs):
    """Without a file for each."""
    lines = (f"{oid} {name}\n" for name, oid in (refs_of(path) | refs).items())
    (path / "packed-refs").write_text("".join(lines), errors="surrogateescape")
    git(path, "pack-refs", "--all")
