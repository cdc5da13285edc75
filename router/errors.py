"""What a client is told of an exception, whichever transport it came by."""

from millpond.cluster.errors import MillpondError


def client_error(error: Exception) -> MillpondError:
    """Any other exception is a bug, and its details belong in the log only."""
    if isinstance(error, MillpondError):
        return error
    return MillpondError(f"internal error ({type(error).__name__}); the router's log has the details")
