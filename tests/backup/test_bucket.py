"""Backups in a bucket: a real S3 server, behind a proxy that injects faults."""

import functools
import itertools
import os
import signal
import sys
import threading
import tracemalloc
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import botocore.session
import psutil
import pytest

from millpond.client import Client
from millpond.cluster.errors import Conflict, Forbidden
from millpond.tools.backup import StoreFailed, check_backups, list_backups, restore_backup, take_backup
from millpond.tools.backup.directory import BackupDirectory
from millpond.tools.backup.stores import lease, uploads
from millpond.tools.backup.stores.bucket import Bucket
from millpond.tools.backup.stores.interface import WrongBytes
from tests.backup.steps import at, found, portrait, push
from tests.harness import s3
from tests.harness.certificates import YEAR, Certificates
from tests.harness.issuer import Forge
from tests.harness.lfs import Lfs, push_objects
from tests.harness.load import Pushers
from tests.harness.ssh import new_key, public_text
from tests.harness.waiting import wait_for

pytestmark = pytest.mark.slow

KEY = "a key that is long enough"
MIB = 2**20
_WITH_SHORT_LEASE = """
from millpond.cli.main import main
from millpond.tools.backup.stores import lease
lease.SECONDS = 4
main()
"""
# Or each client in this process would parse botocore's descriptions of the services again.
_shared_loader = functools.cache(botocore.session.create_loader)


@pytest.fixture(scope="module")
def server(tmp_path_factory, ports):
    server = s3.SeaweedFs(tmp_path_factory.mktemp("seaweedfs"), ports)
    try:
        server.wait_until_ready()
        listening = (each for each in psutil.Process(server.process.pid).net_connections() if not each.raddr)
        assert {each.laddr.ip for each in listening} == {"127.0.0.1"}
        yield server
    finally:
        server.close()


@pytest.fixture
def bucket(server, monkeypatch):
    prefix = s3.Prefix(server)
    monkeypatch.setattr(botocore.session, "create_loader", _shared_loader)
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in prefix.env.items():
        monkeypatch.setenv(name, value)
    yield prefix
    prefix.proxy.close()


class Held:
    """A fault that holds up the requests that match, until it is released."""

    def __init__(self, matches):
        self._matches, self.reached, self.released = matches, threading.Event(), threading.Event()

    def __call__(self, request):
        if self._matches(request):
            self.reached.set()
            self.released.wait(60)


def start_backup(terminal, cluster, bucket, *options):
    command = [sys.executable, "-c", _WITH_SHORT_LEASE, "backup", bucket.url, *options]
    return terminal.spawn(command, env=at(cluster) | bucket.env | {"MILLPOND_BACKUP_KEY": KEY})


def states(bucket, key=KEY):
    return [(each.backup, each.state) for each in check_backups(bucket.url, key=key)]


def test_a_busy_cluster_is_destroyed_and_comes_back_with_its_tokens(
    running_cluster, new_cluster, bucket, work, terminal, receiver, tmp_path
):
    env, data = bucket.env | {"MILLPOND_BACKUP_KEY": KEY}, os.urandom(50_000)
    with running_cluster() as lost:
        upstream = lost.create("acme/secret-project", visibility="public")
        push_objects(upstream, work, {"model.bin": data})
        repos = [upstream, upstream.fork("you/fork")]
        token = lost.client.create_token(["acme/*"], "write", refs=["refs/heads/agent/*"])
        key = lost.client.keys(token.id).add(public_text(new_key(tmp_path)))
        forge = Forge().register(lost)
        url = receiver.url.replace("//", "//user:password@")
        hook = lost.client.feed(upstream.id).create_webhook(url)
        with Pushers(repos, tmp_path) as pushers:
            pushers.wait_for_more(2)
            before = dict(pushers.acknowledged)
            terminal.run("backup", bucket.url, env=env | at(lost))
        terminal.run("backup", bucket.url, env=env | at(lost))
        portraits = {repo.path: portrait(repo) for repo in repos}
    everything = b"".join(name.encode() + bucket.read(name) for name in bucket.names())
    assert not any(each in everything for each in (b"secret-project", b"PACK\0", data[:32], b"whsec_"))

    new = new_cluster(1)
    terminal.run("restore", bucket.url, env=env | at(new))
    assert {path: portrait(found(new, path)) for path in portraits} == portraits
    assert Lfs(found(new, "you/fork")).can_read(data)
    assert list(new.client.list_tokens()) == [] and list(new.client.issuers.list()) == []

    for count in (1, 0):
        added = terminal.json("restore", bucket.url, "--with-access", env=env | at(new))["access"]
        assert added == dict.fromkeys(["tokens", "keys", "issuers", "webhooks"], count) | {"notes": []}
    receiver.posts.clear()
    url = found(new, upstream.path).anonymous_url.replace("//", f"//git:{token.token}@")
    work.git("push", url, "HEAD:refs/heads/agent/new")
    assert work.try_git("push", url, "HEAD:refs/heads/other").returncode
    assert len(list(Client(new.url, forge.sign("read")).list_repositories())) == 2
    (restored,) = new.client.list_tokens()
    assert [each.fingerprint for each in new.client.keys(restored.id).list()] == [key.fingerprint]
    receiver.wait_for(1)
    assert receiver.posts[0].headers["Authorization"] == "Basic dXNlcjpwYXNzd29yZA=="
    export = new.client.export_access()
    assert [each.secret for each in export.webhooks] == [hook.secret]
    written = str(new.sql("SELECT * FROM audit_records")) + new.router.log_text()
    assert hook.secret not in written and export.tokens[0].digest not in written

    for number, ((repo, branch), commit) in enumerate(before.items()):
        restore_backup(new.client, bucket.url, backup=1, repository=repo.path, to=f"busy/{number}", key=KEY)
        clone = found(new, f"busy/{number}").clone(tmp_path / f"busy-{number}", "--bare")
        clone.git("merge-base", "--is-ancestor", commit, branch)


def test_a_bucket_and_a_folder_can_be_copied_to_each_other(source, target, bucket, work, folder, tmp_path):
    push(work, repo := source.create("acme/app"), 200_000)
    take_backup(source.client, folder)
    for path in filter(lambda path: path.is_file(), folder.rglob("*")):
        bucket.write(str(path.relative_to(folder)), path.read_bytes())
    take_backup(source.client, bucket.url)
    assert max((each.size for each in bucket.sent()), default=0) < 10_000, "a pack was sent again"

    push(work, repo, 200_000)
    take_backup(source.client, bucket.url)
    assert take_backup(source.client, bucket.url).bytes_copied == 0
    assert sum(each.size > 200_000 for each in bucket.sent()) == 1
    for name in bucket.names():
        (copy := tmp_path / "copy" / name).parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(bucket.read(name))
    assert restore_backup(target.client, tmp_path / "copy").backup == 4
    assert found(target, "acme/app").refs() == repo.refs()
    assert take_backup(source.client, tmp_path / "copy").bytes_copied == 0


def test_throttling_failures_and_broken_connections_are_retried(source, target, bucket, work):
    push(work, repo := source.create("acme/app"), 300_000)
    faults, seen = itertools.cycle([503, 429, 500, "drop", 502]), set()

    def once_for_each_object(request):
        if "/locks/" in request.path or request.query.get("list-type") or request[:2] in seen:
            return None
        seen.add(request[:2])
        return "cut" if request.method == "GET" and "/files/" in request.path else next(faults)

    bucket.proxy.fault = once_for_each_object
    assert not take_backup(source.client, bucket.url, key=KEY).missed
    assert restore_backup(target.client, bucket.url, key=KEY).restored == ["acme/app"]
    assert found(target, "acme/app").refs() == repo.refs() and len(seen) > 10


def test_a_killed_backup_spoils_nothing_and_its_upload_resumes(source, target, bucket, work, terminal):
    push(work, repo := source.create("acme/big"))
    take_backup(source.client, bucket.url, key=KEY)
    work.git("config", "core.compression", 0)
    push(work, repo, 17 * MIB)

    bucket.proxy.fault = lambda request: 503 if request.query.get("partNumber") == "2" else None
    running = start_backup(terminal, source, bucket, "--keep", 1)
    wait_for(lambda: {"1", "3"} <= {each.query.get("partNumber") for each in bucket.sent()}, "two parts")
    running.kill()
    running.wait()
    bucket.proxy.fault = lambda request: None
    assert states(bucket) == [(1, "complete")] and len(bucket.unfinished()) == 1

    bucket.client.create_multipart_upload(Bucket="backups", Key=f"{bucket.prefix}files/00/{'0' * 64}")
    assert take_backup(source.client, bucket.url, key=KEY).backup == 2
    parts = Counter(each.query["partNumber"] for each in bucket.sent() if "partNumber" in each.query)
    assert parts == {"1": 1, "2": 1, "3": 1}
    assert bucket.unfinished() == [] and bucket.names("locks/") == []
    restore_backup(target.client, bucket.url, key=KEY)
    assert found(target, "acme/big").refs() == repo.refs()


def test_a_stopped_run_cannot_delete_what_the_next_one_needs(source, bucket, work, terminal):
    push(work, repo := source.create("acme/app"), 200_000)
    take_backup(source.client, bucket.url, key=KEY)
    repo.delete()
    bucket.proxy.fault = held = Held(lambda request: request.method == "DELETE" and "/files/" in request.path)
    stopped = start_backup(terminal, source, bucket, "--keep", 1)
    assert held.reached.wait(60)
    stopped.send_signal(signal.SIGSTOP)
    bucket.proxy.fault = lambda request: None

    work.git("push", source.create("acme/app").url, "main")
    assert take_backup(source.client, bucket.url, key=KEY, keep=2).bytes_copied < 200_000
    held.released.set()
    stopped.send_signal(signal.SIGCONT)
    assert stopped.wait() == 5 and "lost its lock" in stopped.stderr.read()
    assert any(each.method == "DELETE" and status == 403 for each, status in bucket.proxy.answered)
    assert states(bucket) == [(2, "complete"), (3, "complete")]


def test_a_second_run_is_refused_and_a_reader_keeps_its_files(source, bucket, monkeypatch):
    monkeypatch.setattr(lease, "SECONDS", 12)
    source.create("acme/app")
    with BackupDirectory.for_writing(bucket.url), pytest.raises(Conflict, match="another backup"):
        take_backup(source.client, bucket.url)
    take_backup(source.client, bucket.url)
    with BackupDirectory.for_reading(bucket.url):
        taken = take_backup(source.client, bucket.url, keep=1)
    assert taken.removed == [] and "a restore or a check" in taken.warnings[0]
    assert take_backup(source.client, bucket.url, keep=1).removed == [1, 2]


def test_a_run_that_loses_its_lease_after_its_manifest_leaves_that_backup(source, bucket, terminal):
    source.create("acme/app")
    bucket.proxy.fault = held = Held(
        lambda request: request.method == "GET" and "000001.json" in request.path
    )
    stopped = start_backup(terminal, source, bucket)
    assert held.reached.wait(60)
    stopped.send_signal(signal.SIGSTOP)
    bucket.proxy.fault = lambda request: None
    assert take_backup(source.client, bucket.url, key=KEY, keep=2).backup == 2
    held.released.set()
    stopped.send_signal(signal.SIGCONT)
    assert stopped.wait() == 5
    assert states(bucket) == [(1, "complete"), (2, "complete")]


def test_a_full_bucket_can_be_restored_from(source, target, bucket, monkeypatch):
    source.create("acme/app")
    take_backup(source.client, bucket.url)
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    bucket.proxy.fault = lambda request: 507 if request.method == "PUT" else None
    assert restore_backup(target.client, bucket.url).restored == ["acme/app"]


def test_a_manifest_is_never_replaced(bucket):
    with BackupDirectory.for_writing(bucket.url) as directory:
        bucket.write("backups/000001.json", b"theirs")
        with pytest.raises(StoreFailed, match="something else"):
            directory.store.commit("backups/000001.json", b"ours")
    assert bucket.read("backups/000001.json") == b"theirs"


def test_an_endpoint_with_its_own_ca_needs_the_bundle(source, bucket, server, tmp_path, monkeypatch):
    authority = Certificates(tmp_path).public
    with closing(s3.FaultyProxy(server.port, authority.issue("s3", ["127.0.0.1"], YEAR))) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL_S3", proxy.url)
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
        with pytest.raises(StoreFailed, match="set AWS_CA_BUNDLE"):
            take_backup(source.client, bucket.url)
        monkeypatch.setenv("AWS_CA_BUNDLE", str(authority.certificate))
        assert take_backup(source.client, bucket.url).backup == 1
    assert bucket.proxy.answered == []


def test_a_listing_of_over_a_thousand_keys_is_read_whole(bucket):
    names = {f"files/{number % 2:02x}/{number:064x}" for number in range(1010)}
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: bucket.write(name, b""), names))
    assert {name for name, _ in Bucket(bucket.url).list("files")} == names
    assert any("continuation-token" in each.query for each, _ in bucket.proxy.answered)


def test_a_large_upload_takes_little_memory_and_gets_no_name_unless_it_is_verified(
    bucket, server, monkeypatch
):
    # The proxy would count too, since it runs in this process.
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.port}")
    monkeypatch.setattr(uploads, "PART_SIZE", MIB)

    def produce(_):
        yield from (os.urandom(MIB) for _ in range(48))
        raise WrongBytes("damaged")

    store = Bucket(bucket.url)
    tracemalloc.start()
    try:
        with pytest.raises(WrongBytes):
            store.put("files/00/00", 48 * MIB, produce, 1)
        assert tracemalloc.get_traced_memory()[1] < 24 * MIB
    finally:
        tracemalloc.stop()
    assert bucket.names() == [] and bucket.unfinished() == []


def test_errors_name_their_cause_and_reading_needs_no_right_to_write(
    source, bucket, terminal, ports, monkeypatch
):
    source.create("acme/app")
    take_backup(source.client, bucket.url)
    env = at(source) | bucket.env | {"AWS_MAX_ATTEMPTS": "1"}
    for url, changes, code, cause in [
        ("s3://absent/git", {}, 4, "has no bucket 'absent'"),
        (bucket.url, {"AWS_SECRET_ACCESS_KEY": "another-secret"}, 3, "is denied (SignatureDoesNotMatch)"),
        (bucket.url, {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{ports.claim()}"}, 6, "cannot reach"),
        (
            bucket.url,
            {"AWS_ENDPOINT_URL": bucket.proxy.url.replace("//", "//a:my-secret@")},
            2,
            "no password",
        ),
        (bucket.url.rpartition("/")[0], {}, 2, "is not empty"),
        (bucket.url, {"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": ""}, 2, "no credentials"),
        ("gs://backups/git", {}, 2, "not to gs://"),
    ]:
        refusal = terminal.refusal("backup", url, code=code, env=env | changes)
        assert cause in refusal and "-secret" not in refusal

    monkeypatch.setenv("AWS_ACCESS_KEY_ID", s3.READER_KEY_ID)
    assert states(bucket, None) == [(1, "complete")]
    with pytest.raises(Forbidden, match="denied"):
        take_backup(source.client, bucket.url)

    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    bucket.proxy.fault = lambda request: 503 if "/files/" in request.path else None
    assert list_backups(bucket.url)[0].state == "complete"
    with pytest.raises(StoreFailed, match=r"keeps failing \(SlowDown\)"):
        check_backups(bucket.url)
