"""What a repository's protection forbids."""

from collections.abc import Awaitable, Callable, Iterable, Sequence

from millpond.cluster.errors import Forbidden
from millpond.cluster.git.protection import is_protected
from millpond.cluster.git.push import Command
from millpond.cluster.git.refnames import TAGS
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import rejections
from millpond.cluster.state.records import Repository

_MAX_COMMANDS_ON_LOOP = 50

IsAncestor = Callable[[bytes, bytes], Awaitable[bool]]


def require_writable(record: Repository) -> None:
    if record.protection.read_only:
        raise Forbidden(f"{record.path} is read-only")


def guarded(record: Repository, commands: Iterable[Command]) -> list[Command]:
    """Those that change a protected ref that exists."""
    patterns = record.protection.refs
    return [
        each for each in commands if each.old and each.old != each.new and is_protected(patterns, each.name)
    ]


async def barred(
    record: Repository, commands: Sequence[Command], is_ancestor: IsAncestor
) -> dict[bytes, str]:
    """Why, by ref. It holds for as long as the record's `configured_at` does."""
    if record.protection.read_only:
        return dict.fromkeys((each.name for each in commands), rejections.READ_ONLY)
    if not record.protection.refs:
        return {}
    is_short, reasons = len(commands) <= _MAX_COMMANDS_ON_LOOP, {}
    for name, old, new in (
        guarded(record, commands) if is_short else await blocking(guarded, record, commands)
    ):
        assert old is not None
        if new is None:
            reasons[name] = rejections.NO_DELETION
        elif name.startswith(TAGS):
            reasons[name] = rejections.NO_TAG_CHANGE
        elif not await is_ancestor(old, new):
            reasons[name] = rejections.NO_FORCE
    return reasons
