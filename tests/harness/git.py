"""Stock git, untouched by the settings of whoever runs the tests."""

import os
import shutil
import subprocess
import uuid
from contextlib import suppress
from pathlib import Path

GIT = shutil.which(os.environ.get("MILLPOND_TEST_GIT") or "git")
assert GIT, "there is no git on PATH, or none where MILLPOND_TEST_GIT points"

# Git 3.0 changes these three defaults. Tests run git inside bare repositories, and edit refs as files.
PINNED_DEFAULTS = {
    "GIT_DEFAULT_HASH": "sha1",
    "GIT_DEFAULT_REF_FORMAT": "files",
    "GIT_CONFIG_COUNT": "1",
    "GIT_CONFIG_KEY_0": "safe.bareRepository",
    "GIT_CONFIG_VALUE_0": "all",
}

ENVIRONMENT = {
    "PATH": os.pathsep.join([str(Path(GIT).parent), os.environ.get("PATH", os.defpath)]),
    "LC_ALL": "C",
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    "GIT_TERMINAL_PROMPT": "0",
    **PINNED_DEFAULTS,
    "GIT_AUTHOR_NAME": "Tess Ter",
    "GIT_AUTHOR_EMAIL": "tess@example.com",
    "GIT_COMMITTER_NAME": "Tess Ter",
    "GIT_COMMITTER_EMAIL": "tess@example.com",
}
# Or each commit and fetch would start one more process, and each new repository get sample hooks.
# Benchmarks use this environment too, for clients and the baseline, and must keep git's defaults.
if "PYTEST_VERSION" in os.environ:
    ENVIRONMENT |= {"GIT_CONFIG_PARAMETERS": "'maintenance.auto=false'", "GIT_TEMPLATE_DIR": ""}


def try_git(cwd, *args, stdin=b"", env=None, timeout=120):
    """Arguments may be text, bytes, paths or numbers. `env` adds to the clean environment."""
    words = [word if isinstance(word, bytes) else str(word) for word in args]
    return subprocess.run(
        [GIT, *words],
        cwd=cwd,
        input=stdin.encode() if isinstance(stdin, str) else stdin,
        env=ENVIRONMENT | (env or {}),
        capture_output=True,
        timeout=timeout,
    )


def git(cwd, *args, **options):
    """Its output, stripped. Bytes that are not UTF-8 come back as surrogate escapes."""
    result = try_git(cwd, *args, **options)
    assert result.returncode == 0, f"git {args} failed:\n{result.stderr.decode(errors='replace')}"
    return result.stdout.decode(errors="surrogateescape").strip()


def parse_refs(listing):
    """From the lines of `ls-remote` or `show-ref` to {name: object id}."""
    # Not splitlines() or a bare split(): Unicode has separators that are legal in a ref's name.
    pairs = (line.replace("\t", " ").split(" ", 1) for line in listing.split("\n") if line)
    return {name: oid for oid, name in pairs}


class Work:
    """A working copy."""

    def __init__(self, path):
        self.path = Path(path)

    @classmethod
    def init(cls, path, object_format="sha1"):
        Path(path).mkdir(parents=True, exist_ok=True)
        git(path, "init", "--quiet", "--initial-branch=main", f"--object-format={object_format}")
        return cls(path)

    def git(self, *args, **options):
        return git(self.path, *args, **options)

    def try_git(self, *args, **options):
        return try_git(self.path, *args, **options)

    def commit(self, name="file", data=None):
        """Commit one file, by default with contents that no other commit has, and return the commit's id."""
        data = f"{uuid.uuid4()}\n" if data is None else data
        file = self.path / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(data.encode() if isinstance(data, str) else data)
        self.git("add", "--", name)
        self.git("commit", "--quiet", "--allow-empty", "--message", f"Write {name}")
        return self._loose_head() or self.git("rev-parse", "HEAD")

    def _loose_head(self):
        """Saves a process. None unless HEAD names a branch that has a file of its own."""
        with suppress(OSError, ValueError):
            branch = (self.path / ".git/HEAD").read_text().removeprefix("ref: ").rstrip("\n")
            return bytes.fromhex((self.path / ".git" / branch).read_text()).hex()
        return None

    def history(self, commits, tagged=False):
        """Add that many commits to the current branch, quickly, and return the last one's id.

        With `tagged`, the branch's nth commit gets the annotated tag `v<n>`.
        """
        branch = self.git("symbolic-ref", "HEAD")
        before = int(self.git("rev-list", "--count", "--ignore-missing", "HEAD"))
        salt, script = uuid.uuid4(), []
        for number in range(before + 1, before + commits + 1):
            who = f"Tess Ter <tess@example.com> {1_600_000_000 + number} +0000"
            script += [f"commit {branch}", f"committer {who}", _data(f"Change {number}")]
            if before and number == before + 1:
                script += [f"from {branch}^0"]
            script += [f"M 100644 inline notes/{number % 16}.txt", _data(f"{salt} {number}")]
            if tagged:
                script += [f"tag v{number}", f"from {branch}", f"tagger {who}", _data(f"Version {number}")]
        self.git("fast-import", "--quiet", stdin="\n".join(script) + "\n")
        self.git("reset", "--quiet", "--hard")
        return self.git("rev-parse", "HEAD")


def _data(line):
    return f"data {len(line) + 1}\n{line}\n"
