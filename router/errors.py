"""What a client is told of an exception, whichever transport it came by."""

import structlog

from millpond.cluster.errors import MillpondError

log = structlog.get_logger()


def client_error(error: Exception, **log_fields: str) -> MillpondError:
    """Any other exception is a bug, and its details go to the log only.

    Call it before the client is told, since a client that hangs up cancels the request.
    """
    if isinstance(error, MillpondError):
        return error
    log.error("request failed", **log_fields, exc_info=error)
    return MillpondError(f"internal error ({type(error).__name__}); the router's log has the details")
