"""The messages that git gives a squash, a revert and a copied commit. Pure."""

import re

_SPACE = b" \t\r\n"
_NONCHARACTERS = "".join(chr(plane << 16 | low) for plane in range(17) for low in (0xFFFE, 0xFFFF))
_NOT_UTF8_TO_GIT = re.compile(f"[\udc80-\udcff\ufdd0-\ufdef{_NONCHARACTERS}]+")
_REVERT = b'Revert "'


def as_utf8(data: bytes) -> bytes:
    """When git writes a commit, it takes each byte that is not UTF-8 for Latin-1."""

    def from_latin1(found: re.Match[str]) -> str:
        return found[0].encode(errors="surrogateescape").decode("latin-1")

    return _NOT_UTF8_TO_GIT.sub(from_latin1, data.decode(errors="surrogateescape")).encode()


def of_copy(message: bytes) -> bytes:
    """From the first line that is not blank."""
    if not (text := message.lstrip(_SPACE)):
        return b""
    return message[message.rfind(b"\n", 0, len(message) - len(text)) + 1 :]


def of_revert(message: bytes, commit: bytes, mainline: bytes | None) -> bytes:
    """`mainline` is the parent that a reverted merge goes back to. Git has said "Reapply" since 2.43."""
    subject = message.partition(b"\n")[0]
    if subject.startswith(_REVERT) and not subject.startswith(2 * _REVERT):
        title = b'Reapply "' + subject.removeprefix(_REVERT)
    else:
        title = b'Revert "%b"' % subject
    reversing = b", reversing\nchanges made to %b" % mainline if mainline else b""
    return b"%b\n\nThis reverts commit %b%b.\n" % (title, commit, reversing)


def of_squash(log: bytes) -> bytes:
    """From `git log`'s text, with the white space tidied as by `git commit`."""
    lines = b"\n".join(line.rstrip(_SPACE) for line in log.split(b"\n"))
    return b"Squashed commit of the following:\n\n%b\n" % as_utf8(
        re.sub(rb"\n{3,}", b"\n\n", lines).rstrip(_SPACE)
    )
