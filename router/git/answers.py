"""Answers in the forms that git shows to its user."""

from aiohttp import web

from millpond.cluster.errors import Forbidden, MillpondError, OutcomeUnknown, Overloaded, Unauthenticated
from millpond.cluster.git import pktline
from millpond.cluster.git.push import TooManyRefs, read_push
from millpond.cluster.rpc.messages import GitLimits
from millpond.router.git.spool import Spool
from millpond.router.web.observer import FAILURE

UPLOAD_PACK, RECEIVE_PACK = "git-upload-pack", "git-receive-pack"

_NO_CACHE = {"Cache-Control": "no-cache, max-age=0, must-revalidate", "Pragma": "no-cache", "Expires": "0"}


def headers(service: str, part: str = "result") -> dict[str, str]:
    return {"Content-Type": f"application/x-{service}-{part}", **_NO_CACHE}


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


def _wants_status(request: web.Request, error: MillpondError) -> bool:
    """A program acts on the status. Git would hide the message behind it."""
    is_git = request.headers.get("User-Agent", "").startswith("git/")
    return isinstance(error, Overloaded | Forbidden) and not is_git


def fetch_error(request: web.Request, error: MillpondError) -> web.Response:
    request[FAILURE] = error
    if isinstance(error, Unauthenticated) or _wants_status(request, error):
        return plain_error(error)
    return _with_advice(
        web.Response(body=pktline.error_packet(str(error)), headers=headers(UPLOAD_PACK)), error
    )


async def push_error(
    request: web.Request, error: MillpondError, spool: Spool, limits: GitLimits
) -> web.Response:
    request[FAILURE] = error
    if _wants_status(request, error):
        return plain_error(error)
    try:
        push = await read_push(pktline.Reader(spool.chunks()), limits.max_refs_per_push)
    except TooManyRefs as refusal:
        if b"side-band-64k" not in refusal.capabilities:
            return plain_error(error)
        notice = pktline.sideband(pktline.ERROR_BAND, f"{error}\n".encode(errors="replace"))
        return web.Response(body=notice + pktline.FLUSH, headers=headers(RECEIVE_PACK))
    except MillpondError:
        return plain_error(error)
    if not push.commands or not push.capabilities & {b"report-status", b"report-status-v2"}:
        # With no report to refuse in, a 200 would pass for success.
        return plain_error(error)
    reason = str(error)
    if b"side-band-64k" in push.capabilities:
        # The notice has the whole story once, however many refs there are.
        reason = "outcome unknown" if isinstance(error, OutcomeUnknown) else error.code.replace("_", " ")
    report = push.refusal(reason, notice=str(error))
    return _with_advice(web.Response(body=report, headers=headers(RECEIVE_PACK)), error)
