"""Errors as the packets that git shows to its user."""

from millpond.cluster.errors import MillpondError, OutcomeUnknown
from millpond.cluster.git import pktline
from millpond.cluster.git.push import TooManyRefs, read_push
from millpond.cluster.rpc.messages import GitLimits
from millpond.router.git.spool import Spool


def for_fetch(error: MillpondError) -> bytes:
    """Git accepts it in place of an advertisement too."""
    return pktline.error_packet(str(error))


async def for_push(error: MillpondError, spool: Spool, limits: GitLimits) -> bytes | None:
    try:
        push = await read_push(pktline.PacketReader(spool.chunks()), limits.max_refs_per_push)
    except TooManyRefs as refusal:
        return fatal(error) if b"side-band-64k" in refusal.capabilities else None
    except MillpondError:
        return None
    if not push.commands or not push.capabilities & {b"report-status", b"report-status-v2"}:
        # With no report to refuse in, git would take any response for success.
        return None
    reason = str(error)
    if b"side-band-64k" in push.capabilities:
        # The notice gives the full message once, however many refs there are.
        reason = "outcome unknown" if isinstance(error, OutcomeUnknown) else error.code.replace("_", " ")
    return push.refusal(reason, notice=str(error))


def fatal(error: MillpondError) -> bytes:
    return pktline.sideband(pktline.ERROR_BAND, f"{error}\n".encode(errors="replace")) + pktline.FLUSH
