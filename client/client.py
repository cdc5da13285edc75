"""The admin API from Python.

    client = Client("http://127.0.0.1:8400", token)
    client.create_repository("acme/app", visibility="public")
    fork = client.fork_repository("acme/app", "you/app")

Every failure is a `millpond.errors.MillpondError`. A client can be shared between threads.
"""

import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import TypeVar
from urllib.parse import quote

import msgspec

from millpond.client.access import Issuers, SshKeys
from millpond.client.browse import Browser
from millpond.client.edit import Editor
from millpond.client.events import Feed
from millpond.client.json_api import JsonApi, as_list, as_list_or_none, path_segment, repository_endpoint
from millpond.client.results import result_of
from millpond.client.transport import Transport
from millpond.client.trash import Trash
from millpond.cluster.api.models import (
    PREFIX,
    AcceptDataloss,
    Access,
    AccessExport,
    AccessImported,
    AuditRecord,
    BeginIntake,
    Capture,
    CatchUp,
    CreateRepository,
    CreateToken,
    Dataloss,
    ForkRepository,
    Identity,
    ImportAccess,
    InstallBatch,
    InstalledBatch,
    InstallRepository,
    Intake,
    Job,
    JoinNetwork,
    Members,
    Move,
    NewPreReceive,
    NewToken,
    OfferFiles,
    Optimize,
    Optimized,
    Page,
    Plan,
    PresentFiles,
    PushRules,
    Rebalance,
    Recovered,
    Replica,
    Repository,
    Request,
    SetPreReceive,
    Ssh,
    Status,
    Storage,
    Sync,
    Synced,
    Token,
    UpdateRepository,
    Upgrade,
)
from millpond.cluster.api.purges import Block, Purge, PurgePreview, PurgeRefused, StillReachable
from millpond.cluster.errors import (
    CatalogLost,
    InvalidRequest,
    MillpondError,
    OutcomeUnknown,
    Unavailable,
    error_from,
)
from millpond.cluster.state.records import File, ObjectFormat, Role, Visibility

__all__ = ["Client", "result_of"]

T = TypeVar("T")

_FIRST_POLL, _SLOWEST_POLL = 0.02, 0.5
_ENDS_LIKE_AN_ENDPOINT = re.compile(r"/(network|webhooks/[0-9]+)\Z")


class _Default(str):
    """A default value that can be told from the same value given by the caller."""


_UNCHOSEN = _Default("main")


class Client:
    """A synchronous client of one cluster. A `repository` argument is a repository's id or its path.

    A method that returns a Job has only started the work: pass the job to `wait_for_job`, and then to
    `result_of`. The other methods return when the work is done.
    """

    def __init__(
        self, url: str, token: str | None = None, *, timeout: float = 60, ca_file: Path | None = None
    ) -> None:
        """For https, `ca_file` is trusted in place of the system's certificates."""
        self._transport = Transport(url, token, timeout, ca_file)
        self._api = JsonApi(self._transport)
        self._timeout = timeout

    @property
    def url(self) -> str:
        return self._transport.url

    def git_url(self, path: str) -> str:
        """The URL to clone and push, without credentials.

        It starts with the router's `public_url` once a response has named one, and until then with `url`.
        """
        return f"{self._transport.public_url}/{quote(path)}.git"

    def browser(self, repository: int | str) -> Browser:
        """Reads the repository's refs, commits, trees, files, comparisons and archives."""
        return Browser(self._api, repository)

    def editor(self, repository: int | str) -> Editor:
        """Writes ref transactions, commits and merges to the repository."""
        return Editor(self._api, repository)

    def is_ready(self) -> bool:
        """Whether the router says that it can serve. Raises Unavailable if it cannot be reached."""
        return self._transport.exchange("GET", "/readyz")[0] == 200

    def needs_recovery(self) -> bool:
        """Whether the nodes hold data that the database has never heard of. See `recover_catalog`."""
        status, response = self._transport.exchange("GET", "/readyz")
        return status != 200 and f'"{CatalogLost.code}"'.encode() in response

    def status(self) -> Status:
        return self._api.request("GET", "/status", Status)

    def create_repository(
        self,
        path: str,
        *,
        visibility: Visibility = "private",
        default_branch: str | None = _UNCHOSEN,
        object_format: ObjectFormat = "sha1",
        idempotency_key: str | None = None,
        accept_faults: bool = False,
    ) -> Repository:
        """A repeat with the same `idempotency_key` gets the same repository, and not a Conflict.

        Without `default_branch` that is `main`, unless the first push has only other branches.
        """
        branch = msgspec.UNSET if default_branch is None or default_branch is _UNCHOSEN else default_branch
        body = CreateRepository(
            path,
            visibility=visibility,
            default_branch=branch,
            object_format=msgspec.UNSET if object_format == "sha1" else object_format,
            accept_faults=accept_faults,
        )
        return self._request_and_wait("POST", "/repositories", Repository, body, idempotency_key)

    def import_repository(
        self,
        path: str,
        url: str,
        *,
        visibility: Visibility = "private",
        default_branch: str | None = None,
        filter: str | None = None,
        idempotency_key: str | None = None,
        accept_faults: bool = False,
        sync_interval: int | None = None,
    ) -> Job:
        """A `filter` such as `blob:none` makes it partial. A `sync_interval` in seconds makes it a mirror.

        The job's result is an Imported. For local sources and other clusters, see `millpond.tools.importing`.
        """
        branch = msgspec.UNSET if default_branch is None else default_branch
        body = CreateRepository(
            path,
            visibility,
            branch,
            import_url=url,
            filter=filter,
            accept_faults=accept_faults,
            sync_interval=sync_interval,
        )
        return self._api.request_or_job("POST", "/repositories", Job, body, idempotency_key)

    def sync_repository(self, repository: int | str, *, url: str | None = None) -> Job:
        """Fetch from the repository's origin, or from `url`. The job's result is a Synced."""
        return self._api.request("POST", f"{repository_endpoint(repository)}/sync", Job, Sync(url))

    def hydrate_repository(self, repository: int | str) -> Job:
        """The job's result is a Repository."""
        return self._api.request("POST", f"{repository_endpoint(repository)}/hydrate", Job)

    def get_repository(self, repository: int | str) -> Repository:
        return self._api.request("GET", repository_endpoint(repository), Repository)

    def list_repositories(
        self, *, search: str = "", after: int = 0, page_size: int | None = None
    ) -> Iterator[Repository]:
        """In order of id, starting after the id `after`. Pages are fetched as the iterator reaches them."""
        return self._api.paginate(
            "/repositories", Page[Repository], page_size, search=search, cursor=str(after)
        )

    def update_repository(
        self,
        repository: int | str,
        *,
        path: str | None = None,
        visibility: Visibility | None = None,
        default_branch: str | None = None,
        quota: int | msgspec.UnsetType | None = msgspec.UNSET,
        protected_refs: Sequence[str] | None = None,
        read_only: bool | None = None,
        accept_faults: bool | None = None,
        sync_interval: int | msgspec.UnsetType | None = msgspec.UNSET,
        sync_url: str | msgspec.UnsetType | None = msgspec.UNSET,
        require_lfs_objects: bool | None = None,
        hidden_refs: Sequence[str] | None = None,
        reserved_refs: Sequence[str] | None = None,
        push_rules: PushRules | msgspec.UnsetType | None = msgspec.UNSET,
    ) -> Repository:
        """Change what is given and keep the rest. A new `path` renames it.

        None lifts the `quota`, stops the syncs of a `sync_interval`, forgets the `sync_url`, or removes
        the `push_rules`.
        """
        body = UpdateRepository(
            path=path,
            visibility=visibility,
            default_branch=default_branch,
            quota=quota,
            protected_refs=as_list_or_none("protected_refs", protected_refs),
            read_only=read_only,
            accept_faults=accept_faults,
            sync_interval=sync_interval,
            sync_url=sync_url,
            require_lfs_objects=require_lfs_objects,
            hidden_refs=as_list_or_none("hidden_refs", hidden_refs),
            reserved_refs=as_list_or_none("reserved_refs", reserved_refs),
            push_rules=push_rules,
        )
        return self._request_and_wait("PATCH", repository_endpoint(repository), Repository, body)

    def set_pre_receive(
        self, repository: int | str, url: str, *, secret: str | None = None, timeout: float = 10.0
    ) -> NewPreReceive:
        """Have `url` asked before any of its refs changes. Only this result has the signing secret."""
        endpoint = f"{repository_endpoint(repository)}/pre-receive"
        return self._api.request_slow("PUT", endpoint, NewPreReceive, SetPreReceive(url, secret, timeout))

    def delete_pre_receive(self, repository: int | str) -> None:
        self._transport.call("DELETE", f"{PREFIX}{repository_endpoint(repository)}/pre-receive")

    def fork_repository(
        self,
        repository: int | str,
        path: str,
        *,
        visibility: Visibility | None = None,
        idempotency_key: str | None = None,
    ) -> Repository:
        """The fork has its parent's visibility unless another is given."""
        return self._request_and_wait(
            "POST",
            f"{repository_endpoint(repository)}/forks",
            Repository,
            ForkRepository(path, visibility),
            idempotency_key,
        )

    def delete_repository(self, repository: int | str, *, permanent: bool = False) -> None:
        """It goes to the trash, unless `permanent` is set or the cluster keeps none."""
        # Behind a proxy that decodes slashes, an older router would mistake it for another endpoint.
        suffix = ".git" if _ENDS_LIKE_AN_ENDPOINT.search(str(repository)) else ""
        query = "?permanent=true" if permanent else ""
        self._transport.call("DELETE", PREFIX + repository_endpoint(repository) + suffix + query)

    @property
    def trash(self) -> Trash:
        return Trash(self._api)

    def list_replicas(self, repository: int | str) -> Iterator[Replica]:
        return self._api.paginate(f"{repository_endpoint(repository)}/replicas", Page[Replica])

    def get_network(self, repository: int | str) -> Members:
        """The repository's network, with all of its members. Raises NotFound if it is in none."""
        endpoint = f"{repository_endpoint(repository)}/network?limit=1000"
        network = self._api.request("GET", endpoint, Members)
        while network.next is not None:
            page = self._api.request("GET", f"{endpoint}&cursor={network.next}", Members)
            network = msgspec.structs.replace(page, items=network.items + page.items)
        return network

    def join_network(
        self, repository: int | str, member: int | str, *, role: Role = "read-only"
    ) -> Repository:
        """`member` is any repository of the network to join."""
        return self._request_and_wait(
            "PUT", f"{repository_endpoint(repository)}/network", Repository, JoinNetwork(member, role)
        )

    def start_joining_network(
        self, repository: int | str, member: int | str, *, role: Role = "read-only"
    ) -> Repository | Job:
        """Like `join_network`, but where the repository has a long move to make, it returns that job."""
        return self._api.request_or_job(
            "PUT", f"{repository_endpoint(repository)}/network", Repository, JoinNetwork(member, role)
        )

    def set_role(self, repository: int | str, role: Role) -> Repository:
        return self._request_and_wait(
            "PUT", f"{repository_endpoint(repository)}/network", Repository, JoinNetwork(None, role)
        )

    def leave_network(self, repository: int | str) -> Repository:
        """The repository gets its own copy of the objects that it borrowed."""
        return self._request_and_wait("DELETE", f"{repository_endpoint(repository)}/network", Repository)

    def optimize_repository(
        self, repository: int | str, *, prune: bool = False, prune_pool: bool = False
    ) -> Optimized:
        """`prune` drops unreachable objects now, with no grace period. `prune_pool` does so in its pool."""
        return self._request_and_wait(
            "POST", f"{repository_endpoint(repository)}/optimize", Optimized, Optimize(prune, prune_pool)
        )

    def preview_purge(self, repository: int | str, objects: Sequence[str]) -> PurgePreview:
        """Which refs of the repository's network or family reach the objects. Nothing is changed."""
        return self._purge(repository, PurgePreview, Purge(_object_ids(objects), dry_run=True))

    def purge_objects(
        self,
        repository: int | str,
        objects: Sequence[str],
        *,
        detach: bool = False,
        allow_unknown: bool = False,
    ) -> Job:
        """Remove objects from the whole network or family, and block them. The job's result is a Purged.

        While refs reach them it raises a StillReachable that has the `holders`, unless `detach` is set.
        """
        return self._purge(
            repository, Job, Purge(_object_ids(objects), detach=detach, allow_unknown=allow_unknown)
        )

    def _purge(self, repository: int | str, kind: type[T], body: Purge) -> T:
        def read_refusal(response: bytes) -> StillReachable:
            refused = self._api.decode(response, PurgeRefused)
            return StillReachable(refused.error.message, refused.holders)

        endpoint = f"{repository_endpoint(repository)}/purge"
        return self._api.request_slow(
            "POST", endpoint, kind, body, errors={StillReachable.code: read_refusal}
        )

    def list_blocks(self) -> Iterator[Block]:
        return self._api.paginate("/blocks", Page[Block])

    def lift_block(self, object_id: str) -> None:
        self._transport.call("DELETE", f"{PREFIX}/blocks/" + path_segment(object_id, "an object's id"))

    def move_repository(self, repository: int | str, storages: Sequence[str], *, detach: bool = False) -> Job:
        """Its whole network moves, unless `detach` takes it out. The job's result is a Repository."""
        if isinstance(storages, str):
            raise InvalidRequest(f"storages is a list of names, such as ['{storages}']")
        return self._api.request(
            "POST", f"{repository_endpoint(repository)}/move", Job, Move(list(storages), detach)
        )

    def verify_repository(self, repository: int | str) -> Job:
        """The job's result is a Verified."""
        return self._api.request("POST", f"{repository_endpoint(repository)}/verify", Job)

    def feed(self, repository: int | str) -> Feed:
        """The repository's events and webhooks."""
        return Feed(self._api, repository)

    def list_storages(self) -> Iterator[Storage]:
        return self._api.paginate("/storages", Page[Storage])

    def drain_storage(self, name: str) -> Job:
        """The job's result is a Moved."""
        return self._api.request("POST", f"{_storage_endpoint(name)}/drain", Job)

    def undrain_storage(self, name: str) -> Storage:
        return self._api.request("POST", f"{_storage_endpoint(name)}/undrain", Storage)

    def remove_storage(self, name: str) -> None:
        self._transport.call("DELETE", PREFIX + _storage_endpoint(name))

    def plan_rebalance(self) -> Plan:
        """What `rebalance` would do."""
        return self._request_and_wait("POST", "/rebalance", Plan, Rebalance(dry_run=True))

    def rebalance(self) -> Job:
        """The job's result is a Moved."""
        return self._api.request("POST", "/rebalance", Job, Rebalance())

    def list_jobs(self, *, page_size: int | None = None) -> Iterator[Job]:
        """Newest first."""
        return self._api.paginate("/jobs", Page[Job], page_size)

    def get_job(self, job: Job | int) -> Job:
        return self._api.request("GET", _job_endpoint(job), Job)

    def cancel_job(self, job: Job | int) -> Job:
        return self._api.request("POST", f"{_job_endpoint(job)}/cancel", Job)

    def wait_for_job(self, job: Job | int, on_progress: Callable[[Job], object] | None = None) -> Job:
        """Return the job once it is done, or raise its error. `on_progress` is called after each poll.

        If the router stays unreachable for the client's timeout, this raises OutcomeUnknown.
        """
        job = job if isinstance(job, Job) else self._poll(job)
        pause = _FIRST_POLL
        while True:
            if on_progress:
                on_progress(job)
            if job.state == "done":
                return job
            if job.state in ("failed", "cancelled"):
                ending = "failed" if job.state == "failed" else "was cancelled"
                raise error_from(job.error) if job.error else MillpondError(f"job {job.id} {ending}")
            time.sleep(pause)
            job, pause = self._poll(job.id), min(pause * 1.5, _SLOWEST_POLL)

    def list_dataloss(self) -> Iterator[Dataloss]:
        """The storage sets that have lost their majority."""
        return self._api.paginate("/dataloss", Page[Dataloss])

    def accept_dataloss(self, storage_set: int, storage: str, *, confirm: bool = False) -> Job:
        """Give up for good what `storage` lacks. Refused without `confirm`. The job's result is a Revived."""
        return self._api.request(
            "POST", f"/dataloss/{storage_set:d}/accept", Job, AcceptDataloss(storage, confirm)
        )

    def recover_catalog(self) -> Recovered:
        """Rebuild the catalog from the nodes, if the database is empty or disagrees with their logs."""
        return self._request_and_wait("POST", "/recover-catalog", Recovered)

    def acknowledge_restore(self) -> None:
        """End the warning that the database went back in time, which may have undone token revocations."""
        self._transport.call("POST", f"{PREFIX}/acknowledge-restore")

    def get_upgrade(self) -> Upgrade:
        return self._api.request("GET", "/upgrade", Upgrade)

    def finish_upgrade(self) -> Upgrade:
        """Raises UpgradePending, which names the daemons that are not ready."""
        return self._request_and_wait("POST", "/upgrade/finish", Upgrade)

    def create_token(
        self,
        repositories: Sequence[str],
        access: Access,
        *,
        expires_at: datetime | None = None,
        name: str = "",
        refs: Sequence[str] | None = None,
    ) -> NewToken:
        """`repositories` are patterns such as `acme/*`, and `refs` of those that it may write.

        Only this result has the token itself.
        """
        body = CreateToken(
            as_list("repositories", repositories), access, expires_at, name, as_list_or_none("refs", refs)
        )
        return self._api.request("POST", "/tokens", NewToken, body)

    def list_tokens(self) -> Iterator[Token]:
        return self._api.paginate("/tokens", Page[Token])

    def revoke_token(self, token_id: int) -> None:
        self._transport.call("DELETE", f"{PREFIX}/tokens/{token_id:d}")

    def keys(self, token_id: int) -> SshKeys:
        return SshKeys(self._api, token_id)

    @property
    def issuers(self) -> Issuers:
        return Issuers(self._api)

    def ssh(self) -> Ssh:
        """The SSH address and host keys. Raises NotFound if the router serves no SSH."""
        return self._api.request("GET", "/ssh", Ssh)

    def list_audit_records(self, *, page_size: int | None = None) -> Iterator[AuditRecord]:
        """Newest first."""
        return self._api.paginate("/audit", Page[AuditRecord], page_size)

    def identity(self) -> Identity:
        return self._api.request("GET", "/identity", Identity)

    def report_backup(self) -> None:
        """Tell the cluster that a complete backup has just been taken. `take_backup` does so itself."""
        self._transport.call("POST", f"{PREFIX}/backups")

    def export_access(self) -> AccessExport:
        """The tokens' digests, the SSH keys, the issuers, and the webhooks with their secrets unsealed."""
        return self._api.request_slow("POST", "/access/export", AccessExport)

    def import_access(self, wish: ImportAccess) -> AccessImported:
        """Add those that the cluster lacks, and change none that it has."""
        return self._api.request_slow("POST", "/access/import", AccessImported, wish)

    def capture_network(self, repository: int | str) -> Capture:
        """Keep the current files of the repository and its network for download, until `release_capture`.

        For whole backups, see `millpond.tools.backup`.
        """
        return self._request_and_wait("POST", f"{repository_endpoint(repository)}/captures", Capture)

    def read_captured_file(self, capture: Capture, file: File, offset: int = 0) -> Iterator[bytes]:
        """Yield the file in chunks, from `offset`. The caller must check the digest."""
        return self._transport.download(
            f"{_capture_endpoint(capture)}{_file_endpoint(file)}?offset={offset:d}"
        )

    def release_capture(self, capture: Capture) -> None:
        self._transport.call("DELETE", _capture_endpoint(capture))

    def begin_intake(self, wish: BeginIntake) -> Intake:
        """Start an upload, for `send_file` and `install_repository`. A taken path raises Conflict."""
        return self._request_and_wait("POST", "/intakes", Intake, wish)

    def offer_files(self, intake: Intake, wish: OfferFiles) -> PresentFiles:
        """Ask which of some more files the storages have already, as `begin_intake` does."""
        return self._api.request("POST", f"{_intake_endpoint(intake)}/offers", PresentFiles, wish)

    def send_file(self, intake: Intake, file: File, chunks: Iterable[bytes]) -> None:
        self._transport.upload(PREFIX + _intake_endpoint(intake) + _file_endpoint(file), file.size, chunks)

    def install_repository(self, intake: Intake, wish: InstallRepository) -> Repository:
        """Make a repository from the intake's files. Success ends the intake."""
        return self._request_and_wait("POST", f"{_intake_endpoint(intake)}/repository", Repository, wish)

    def install_batch(self, wish: InstallBatch) -> InstalledBatch:
        """Make several small repositories in one request, with no intake of their own."""
        return self._api.request_slow("POST", "/batches", InstalledBatch, wish)

    def start_installing_repository(self, intake: Intake, wish: InstallRepository) -> Job:
        """The job's result is an Imported."""
        body = msgspec.structs.replace(wish, as_job=True)
        return self._api.request("POST", f"{_intake_endpoint(intake)}/repository", Job, body)

    def catch_up(self, intake: Intake, wish: CatchUp) -> Synced:
        """Update an imported repository from the intake's files. Success ends the intake."""
        return self._request_and_wait("POST", f"{_intake_endpoint(intake)}/catch-up", Synced, wish)

    def release_intake(self, intake: Intake) -> None:
        self._transport.call("DELETE", PREFIX + _intake_endpoint(intake))

    def _poll(self, id: int) -> Job:
        deadline = time.monotonic() + self._timeout
        while True:
            try:
                return self.get_job(id)
            except Unavailable as error:
                if time.monotonic() > deadline:
                    raise OutcomeUnknown(f"{error}. Job {id} may still be running") from None
            time.sleep(_SLOWEST_POLL)

    def _request_and_wait(
        self, method: str, endpoint: str, kind: type[T], body: Request | None = None, key: str | None = None
    ) -> T:
        response = self._api.request_or_job(method, endpoint, kind, body, key)
        return result_of(self.wait_for_job(response), kind) if isinstance(response, Job) else response


def _storage_endpoint(name: str) -> str:
    return "/storages/" + path_segment(name, "a storage's name")


def _job_endpoint(job: Job | int) -> str:
    return "/jobs/" + path_segment(job.id if isinstance(job, Job) else job, "a job's id")


def _capture_endpoint(capture: Capture) -> str:
    return f"{PREFIX}/captures/" + path_segment(capture.id, "a capture's id")


def _intake_endpoint(intake: Intake) -> str:
    return "/intakes/" + path_segment(intake.id or "", "an open intake's id")


def _file_endpoint(file: File) -> str:
    return "/files/" + path_segment(file.digest, "a file's digest")


def _object_ids(objects: Sequence[str]) -> list[str]:
    if isinstance(objects, str):
        raise InvalidRequest(f"objects is a list of ids, such as ['{objects}']")
    return list(objects)
