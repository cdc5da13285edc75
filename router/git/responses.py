"""Answers in the forms that git shows to its user."""

from aiohttp import web

from millpond.cluster.errors import Forbidden, MillpondError, OutcomeUnknown, Overloaded, Unauthenticated
from millpond.cluster.git import pktline
from millpond.cluster.git.push import TooManyRefs, read_push
from millpond.cluster.rpc.messages import GitLimits
from millpond.router.git.spool import Spool
from millpond.router.web.access_log import FAILURE

UPLOAD_PACK, RECEIVE_PACK = "git-upload-pack", "git-receive-pack"

_NO_CACHE = {"Cache-Control": "no-cache, max-age=0, must-revalidate", "Pragma": "no-cache", "Expires": "0"}


def headers(service: str, part: str = "result") -> dict[str, str]:
    # nginx would otherwise hold back keepalives and progress until a buffer is full.
    return {"Content-Type": f"application/x-{service}-{part}", "X-Accel-Buffering": "no", **_NO_CACHE}


def plain_error(error: MillpondError) -> web.Response:
    """Git prints the text of a failed info/refs as `remote:` lines, and that of no other request."""
    response = web.Response(status=error.status, text=f"{error}\n", headers=_NO_CACHE)
    response.headers["X-Content-Type-Options"] = "nosniff"
    if isinstance(error, Unauthenticated):
        response.headers["WWW-Authenticate"] = 'Basic realm="Millpond"'
    return _with_advice(response, error)


def _with_advice(response: web.Response, error: MillpondError) -> web.Response:
    if isinstance(error, Overloaded):
        response.headers["Retry-After"] = str(error.retry_after)
    return response


def is_git(request: web.Request) -> bool:
    return request.headers.get("User-Agent", "").startswith("git/")


def _wants_status(request: web.Request, error: MillpondError) -> bool:
    """A program acts on the status. Git would hide the message behind it."""
    return isinstance(error, Overloaded | Forbidden) and not is_git(request)


def fetch_error(request: web.Request, error: MillpondError) -> web.Response:
    request[FAILURE] = error
    if isinstance(error, Unauthenticated) or _wants_status(request, error):
        return plain_error(error)
    return _with_advice(
        web.Response(body=pktline.error_packet(str(error)), headers=headers(UPLOAD_PACK)), error
    )


def late_fetch_error(request: web.Request, error: MillpondError) -> bytes:
    """After a keepalive, when the status has gone out. Git takes it in place of a list of refs too."""
    request[FAILURE] = error
    return pktline.error_packet(str(error))


async def late_push_error(
    request: web.Request, error: MillpondError, spool: Spool, limits: GitLimits
) -> bytes:
    """After a keepalive, which only a push with a side band gets."""
    request[FAILURE] = error
    return await _push_refusal(error, spool, limits) or _fatal(error)


async def push_error(
    request: web.Request, error: MillpondError, spool: Spool, limits: GitLimits
) -> web.Response:
    request[FAILURE] = error
    if _wants_status(request, error) or (report := await _push_refusal(error, spool, limits)) is None:
        return plain_error(error)
    return _with_advice(web.Response(body=report, headers=headers(RECEIVE_PACK)), error)


async def _push_refusal(error: MillpondError, spool: Spool, limits: GitLimits) -> bytes | None:
    try:
        push = await read_push(pktline.PacketReader(spool.chunks()), limits.max_refs_per_push)
    except TooManyRefs as refusal:
        return _fatal(error) if b"side-band-64k" in refusal.capabilities else None
    except MillpondError:
        return None
    if not push.commands or not push.capabilities & {b"report-status", b"report-status-v2"}:
        # With no report to refuse in, a 200 would pass for success.
        return None
    reason = str(error)
    if b"side-band-64k" in push.capabilities:
        # The notice has the whole story once, however many refs there are.
        reason = "outcome unknown" if isinstance(error, OutcomeUnknown) else error.code.replace("_", " ")
    return push.refusal(reason, notice=str(error))


def _fatal(error: MillpondError) -> bytes:
    return pktline.sideband(pktline.ERROR_BAND, f"{error}\n".encode(errors="replace")) + pktline.FLUSH
