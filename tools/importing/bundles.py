"""Reads a file that `git bundle` wrote."""

from dataclasses import dataclass
from pathlib import Path

from millpond.cluster.git.refnames import BRANCHES, printable
from millpond.cluster.state.records import ObjectFormat
from millpond.node.git.command import GitFailed
from millpond.tools.importing.git import Scratch, View
from millpond.tools.importing.object_dirs import Broken

_SIGNATURES = (b"# v2 git bundle\n", b"# v3 git bundle\n")
_FORMATS: dict[bytes, ObjectFormat] = {b"@object-format=sha1": "sha1", b"@object-format=sha256": "sha256"}
_LONGEST_LINE = 65536
_ADVICE = "make a whole one with `git bundle create FILE --all`"


@dataclass(frozen=True)
class Unbundled:
    """A bundle's objects in a scratch repository, and the refs that its header lists."""

    view: View
    raw_refs: dict[bytes, bytes]


def is_bundle(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(len(_SIGNATURES[0])) in _SIGNATURES


def unbundle(scratch: Scratch, path: Path) -> Unbundled:
    object_format: ObjectFormat = "sha1"
    refs = {}
    with path.open("rb") as stream:
        stream.readline()
        while (line := stream.readline(_LONGEST_LINE)) != b"\n":
            if not line.endswith(b"\n"):
                raise Broken("the bundle is cut off in its list of refs")
            line = line[:-1]
            if line.startswith(b"-"):
                needed = printable(line[1:].partition(b" ")[0])
                raise Broken(f"the bundle builds on commit {needed}, which it does not hold; {_ADVICE}")
            if line.startswith(b"@filter"):
                raise Broken(f"the bundle was made with a filter, and lacks objects; {_ADVICE}")
            if line in _FORMATS:
                object_format = _FORMATS[line]
            elif line.startswith(b"@"):
                raise Broken(f"the bundle needs {printable(line[1:80])}, which is unknown")
            else:
                oid, _, name = line.partition(b" ")
                refs[name] = oid
        view = scratch.view(object_format)
        try:
            view.run("index-pack", "--stdin", stdin=stream)
        except GitFailed as failure:
            raise Broken(f"the bundle's pack cannot be read: {failure.cause}") from None
    if b"HEAD" in refs and not any(name.startswith(BRANCHES) for name in refs):
        # `git bundle create FILE HEAD` names no branch, with or without tags.
        refs[b"refs/heads/main"] = refs[b"HEAD"]
    return Unbundled(view, refs)
