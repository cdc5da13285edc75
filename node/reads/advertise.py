"""Lists of refs, in each of Git's protocols. They come from one generation, and start no process."""

from collections.abc import Iterable, Iterator
from importlib.metadata import version as release

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git.pktline import FLUSH, packet
from millpond.cluster.state.records import ObjectFormat
from millpond.node.replicas.applier import Version

_AGENT = b"agent=millpond/" + release("millpond").encode()
_FETCH = (
    b"multi_ack thin-pack side-band side-band-64k ofs-delta shallow deepen-since deepen-not deepen-relative"
    b" no-progress include-tag multi_ack_detailed allow-tip-sha1-in-want allow-reachable-sha1-in-want"
    b" no-done filter"
)
_PUSH = b"report-status report-status-v2 delete-refs side-band-64k quiet atomic ofs-delta push-options"


def asks_for_v2(git_protocol: str) -> bool:
    return "version=2" in git_protocol.split(":")


def capabilities_v2(object_format: ObjectFormat) -> bytes:
    lines = (
        b"version 2",
        _AGENT,
        b"ls-refs=unborn",
        b"fetch=shallow wait-for-done filter",
        b"server-option",
        b"object-format=" + object_format.encode(),
    )
    return b"".join(packet(line + b"\n") for line in lines) + FLUSH


def for_fetch(version: Version) -> bytes:
    """Protocol v0."""
    head = version.refs.get(version.record.head)

    def lines() -> Iterator[bytes]:
        if head:
            yield head.oid + b" HEAD"
        for name, (oid, peeled) in version.refs.under():
            yield b"%b %b" % (oid, name)
            if peeled:
                yield b"%b %b^{}" % (peeled, name)

    symref = b" symref=HEAD:" + version.record.head if head else b""
    return _v0(b"git-upload-pack", _FETCH + symref, version.record.object_format, lines())


def for_push(version: Version) -> bytes:
    lines = (b"%b %b" % (ref.oid, name) for name, ref in version.refs.under())
    return _v0(b"git-receive-pack", _PUSH, version.record.object_format, lines)


def _v0(service: bytes, capabilities: bytes, object_format: ObjectFormat, lines: Iterator[bytes]) -> bytes:
    first = next(lines, b"0" * (40 if object_format == "sha1" else 64) + b" capabilities^{}")
    return b"".join(
        (
            packet(b"# service=%b\n" % service),
            FLUSH,
            packet(b"%b\0%b object-format=%b %b\n" % (first, capabilities, object_format.encode(), _AGENT)),
            *[b"%04x%b\n" % (len(line) + 5, line) for line in lines],
            FLUSH,
        )
    )


def ls_refs(version: Version, arguments: Iterable[bytes]) -> bytes:
    """Protocol v2."""
    flags, prefixes = set(), []
    for argument in arguments:
        if argument.startswith(b"ref-prefix "):
            prefixes.append(argument.removeprefix(b"ref-prefix "))
        elif argument in (b"peel", b"symrefs", b"unborn"):
            flags.add(argument)
        else:
            raise InvalidRequest(f"ls-refs has no argument {argument[:100]!r}")
    prefixes = prefixes or [b""]

    lines = []
    if any(b"HEAD".startswith(prefix) for prefix in prefixes):
        target = b" symref-target:" + version.record.head if b"symrefs" in flags else b""
        if head := version.refs.get(version.record.head):
            lines.append(head.oid + b" HEAD" + target)
        elif target and b"unborn" in flags:
            lines.append(b"unborn HEAD" + target)
    peel = b"peel" in flags
    lines += [
        b"%b %b peeled:%b" % (oid, name, peeled) if peel and peeled else b"%b %b" % (oid, name)
        for name, (oid, peeled) in version.refs.under_each(*prefixes)
    ]
    return b"".join([b"%04x%b\n" % (len(line) + 5, line) for line in lines]) + FLUSH
