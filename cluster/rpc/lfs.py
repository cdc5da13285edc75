"""The calls that store, find, send and lock Git LFS objects. An object is a `File`: its id is its SHA-256."""

from millpond.cluster.errors import ErrorDetail, MillpondError
from millpond.cluster.rpc.calls import Call, Stream
from millpond.cluster.rpc.messages import GitRequest, Message, Nothing, SetMessage
from millpond.cluster.state.records import File

MAX_SMALL_OBJECT = 96 * 1024
"""An object of up to this many bytes rides in the entry, and shares the journal's fsync."""


class ObjectLost(MillpondError):
    """The repository lists it, and every storage has answered that it has no sound copy."""

    code, status, exit_code = "lfs_object_lost", 410, 4


def no_such_object(path: str, oid: str) -> str:
    return f"{path} has no LFS object {oid}"


class FindRequest(Message, frozen=True):
    route: GitRequest
    oids: tuple[str, ...]


class Found(Message, frozen=True):
    sizes: dict[str, int]
    """By id, of those of the objects that the repository can read."""


class OfferRequest(Message, frozen=True):
    """For the leader: a client is about to push pointers to these objects."""

    route: GitRequest
    objects: tuple[File, ...]


class Offered(Found, frozen=True):
    """The objects in `sizes` need no upload, and their grace period has been renewed."""

    refusals: dict[str, str]
    """By id, why an upload would be refused."""


class UploadRequest(Message, frozen=True):
    """For the leader. The body is the object."""

    route: GitRequest
    object: File


class SmallUploads(Message, frozen=True):
    """For the leader: what each client says that it sent, and what it sent."""

    route: GitRequest
    uploads: tuple[tuple[File, bytes], ...]


class SmallOutcomes(Message, frozen=True):
    refusals: tuple[ErrorDetail | None, ...]
    """One for each upload, in order. None means that it is durable."""


class DownloadRequest(Message, frozen=True):
    route: GitRequest
    oid: str
    start: int = 0
    stop: int | None = None


class StageUpload(SetMessage, frozen=True):
    """From a leader: the body is this object, and then its stage. Respond when it is durable."""

    object: File


class StageIndexes(SetMessage, frozen=True):
    """From a leader: download these indexes and their objects from `source`. Respond when all are durable."""

    term: int
    serial: int
    indexes: tuple[File, ...]
    source: str


class Lock(Message, frozen=True):
    id: str
    path: str
    owner: str
    at: int


class LocksRequest(Message, frozen=True):
    """For the locks in the order of their paths. A field that is None selects all."""

    route: GitRequest
    limit: int
    path: str | None = None
    id: str | None = None
    after: str | None = None
    """A path."""


class Locks(Message, frozen=True):
    locks: list[Lock]
    has_more: bool = False


class LockRequest(Message, frozen=True):
    route: GitRequest
    path: str
    owner: str


class Locked(Message, frozen=True):
    lock: Lock
    is_new: bool
    """False if the path was locked already, by anyone."""


class UnlockRequest(Message, frozen=True):
    """It succeeds if the lock is gone already. The router has checked the caller's right."""

    route: GitRequest
    id: str


# From routers to nodes.
FIND = Call("/v1/lfs/find", FindRequest, Found)
OFFER = Call("/v1/lfs/offer", OfferRequest, Offered)
UPLOAD = Stream("/v1/lfs/upload", UploadRequest)
UPLOAD_SMALL = Call("/v1/lfs/upload-small", SmallUploads, SmallOutcomes, is_frequent=True)
DOWNLOAD = Stream("/v1/lfs/download", DownloadRequest)
LOCKS = Call("/v1/lfs/locks", LocksRequest, Locks)
LOCK = Call("/v1/lfs/lock", LockRequest, Locked)
UNLOCK = Call("/v1/lfs/unlock", UnlockRequest, Nothing)

# From node to node.
STAGE_UPLOAD = Stream("/v1/lfs/stage-upload", StageUpload)
STAGE_INDEXES = Call("/v1/lfs/stage-indexes", StageIndexes, Nothing)
