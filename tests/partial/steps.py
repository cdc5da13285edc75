"""What a partial repository holds, seen from its replicas."""

from tests.harness.disks import pool_directories
from tests.harness.git import git, try_git


def blob(work, name, revision="HEAD"):
    return work.git("rev-parse", f"{revision}:{name}")


def packs_of(repo):
    """The ids in its promisor packs and in its other ones, with its pool's. A set for each pack."""
    storage, directory = next(iter(repo.directories().items()))
    folders = [directory, *([pool_directories(repo)[storage]] if repo.info()["network"] else [])]
    imported, non_promisor = [], []
    for index in (index for folder in folders for index in folder.glob("objects/pack/*.idx")):
        listing = git(directory, "--git-dir=.", "show-index", stdin=index.read_bytes())
        kind = imported if index.with_suffix(".promisor").exists() else non_promisor
        kind.append({line.split()[1] for line in listing.splitlines()})
    return imported, non_promisor


def imported(repo):
    return set().union(*packs_of(repo)[0])


def non_promisor(repo):
    return set().union(*packs_of(repo)[1])


def stored(repo):
    return set().union(*(pack for kind in packs_of(repo) for pack in kind))


def failed_clone(repo, dest, *options):
    done = try_git(repo.cluster.scratch, "clone", "--quiet", *options, repo.url, dest)
    assert done.returncode != 0
    return done.stderr.decode()


def unchecked_out(repo, dest):
    """A clone that has no blob."""
    return repo.clone(dest, "--filter=blob:none", "--no-checkout")


def commit_entry(clone, name, oid, mode="100644"):
    """Point a name at an object that the clone need not have."""
    lines = [line for line in clone.git("ls-tree", "HEAD").splitlines() if not line.endswith(f"\t{name}")]
    kind = "tree" if mode == "040000" else "blob"
    tree = clone.git("mktree", "--missing", stdin="\n".join([*lines, f"{mode} {kind} {oid}\t{name}"]) + "\n")
    commit = clone.git("commit-tree", "-p", "HEAD", "-m", f"Point {name}", tree)
    clone.git("update-ref", "HEAD", commit)
    return commit, tree


def write_blob(clone, data):
    return clone.git("hash-object", "-w", "--stdin", stdin=data)
