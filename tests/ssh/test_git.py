"""What Git users do, over OpenSSH."""

import io
import os
import subprocess
import tarfile
from types import SimpleNamespace

import pytest
from dulwich import client as dulwich_client
from dulwich.repo import Repo as DulwichRepo

from millpond.cluster.git import pktline
from millpond.router.ssh import negotiation
from tests.harness.git import Work, git, parse_refs, try_git
from tests.harness.lfs import Lfs, LfsWork
from tests.harness.ssh import SshUser
from tests.harness.wire import ZERO, pack_of, push_body, read_section, report_lines

HITS = "millpond_router_pack_cache_hits"


def clone(url, path, *options):
    git(path.parent, "clone", "--quiet", *options, url, path)
    return Work(path)


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_pushes_of_every_shape_and_a_clone(cluster, user, protocol, tmp_path, object_format):
    repo, work = cluster.create(object_format=object_format), Work.init(tmp_path / "work", object_format)
    url = user.url(repo)
    assert git(tmp_path, "ls-remote", url) == ""
    work.commit()
    work.git("push", url, "main")
    work.git("push", url, "main")
    work.git("push", "-o", "ci.skip", "--atomic", url, "main:refs/heads/a", "main:refs/heads/b")
    work.git("push", url, ":a")
    work.git("push", "-o", "gone", url, ":b")
    tip = work.commit("large", os.urandom(5 << 20))
    work.git("push", url, "main")
    assert clone(url, tmp_path / "copy").git("rev-parse", "HEAD") == tip
    assert repo.refs() == {"refs/heads/main": tip}
    events = repo.events()
    assert {event["actor"] for event in events} == {f"token {user.token.id}"}
    assert [event["push_options"] for event in events] == [[], ["ci.skip"], ["ci.skip"], [], ["gone"], []]


def test_a_fetch_after_both_sides_moved_on_gets_only_what_is_new(cluster, user, protocol, work, tmp_path):
    url = user.url(cluster.create())
    work.history(60, tagged=True)
    work.git("push", "--mirror", url)
    copy = clone(url, tmp_path / "copy")
    copy.history(200)
    tip = work.commit()
    work.git("push", url, "main")
    before = int(copy.git("count-objects").split()[0])
    copy.git("fetch", "origin")
    assert copy.git("rev-parse", "origin/main") == tip
    assert int(copy.git("count-objects").split()[0]) - before == 3


def test_a_negotiation_past_the_limit_of_rounds_still_ends(cluster, user, work, tmp_path):
    url, tip = user.url(cluster.create()), work.commit()
    work.git("push", url, "main")
    stranger = Work.init(tmp_path / "stranger")
    stranger.history(32 * negotiation.MAX_ROUNDS + 200)
    stranger.git("-c", "protocol.version=0", "fetch", url, "main")
    assert stranger.git("rev-parse", "FETCH_HEAD") == tip


def test_shallow_and_partial_clones(cluster, user, protocol, work, tmp_path):
    url = user.url(cluster.create())
    work.history(40)
    work.git("push", url, "main")
    shallow = clone(url, tmp_path / "shallow", "--depth=1")
    shallow.git("fetch", "--deepen=4")
    assert shallow.git("rev-list", "--count", "HEAD") == "5"
    work.history(2)
    work.git("push", url, "main")
    shallow.git("pull", "--quiet")
    assert shallow.git("rev-list", "--count", "HEAD") == "7"
    shallow.git("fetch", "--unshallow")
    assert shallow.git("rev-list", "--count", "HEAD") == "42"
    partial = clone(url, tmp_path / "partial", "--filter=blob:none", "--no-checkout")
    assert "?" in partial.git("rev-list", "--objects", "--missing=print", "HEAD")
    partial.git("checkout", "main")


@pytest.mark.parametrize("mode", ["multi_ack_detailed", "multi_ack", ""])
def test_a_negotiation_is_answered_as_git_itself_would(cluster, user, work, mode):
    repo = cluster.create()
    tip = work.history(5)
    work.git("push", repo.url, "main")
    old, older, unknown = work.git("rev-parse", "HEAD~2"), work.git("rev-parse", "HEAD~4"), "1" * 40
    rounds = [
        [f"want {tip} {mode}"],
        [f"have {unknown}"],
        [f"have {old}", f"have {'2' * 40}"],
        [f"have {older}"],
    ]
    request = b"".join(
        b"".join(pktline.packet(f"{line}\n".encode()) for line in each) + b"0000" for each in rounds
    )
    request += pktline.packet(b"done\n")

    def acknowledgements(output):
        stream = io.BytesIO(output)
        read_section(stream)
        lines, found, _ = stream.read().partition(b"PACK")
        assert found
        return list(pktline.split(lines))

    ours = acknowledgements(user.run(f"git-upload-pack '{repo.path}'", stdin=request).stdout)
    assert ours == acknowledgements(work.try_git("upload-pack", ".", stdin=request).stdout)


def test_a_client_that_waits_for_its_report_without_hanging_up(cluster, user, work):
    repo, tip = cluster.create(), work.commit(data=os.urandom(300_000))
    with user.start(f"git-receive-pack '{repo.path}.git'") as ssh:
        read_section(ssh.stdout)
        ssh.stdin.write(push_body([(ZERO, tip, "refs/heads/main")], pack_of(work, tip)))
        ssh.stdin.flush()
        assert read_section(ssh.stdout) == [b"unpack ok\n", b"ok refs/heads/main\n"]
        assert ssh.wait(30) == 0


def test_a_pack_that_is_cut_off_is_refused(cluster, user, work):
    repo, tip = cluster.create(), work.commit()
    body = push_body([(ZERO, tip, "refs/heads/main")], pack_of(work, tip)[:-30])
    stream = io.BytesIO(user.run(f"git-receive-pack {repo.path}", stdin=body).stdout)
    read_section(stream)
    assert report_lines(stream.read())[0] == "unpack the pack is cut off"
    assert repo.refs() == {}


def test_dulwich_pushes_and_fetches(cluster, user, work, tmp_path):
    repo, first = cluster.create(), work.history(3)

    def run_command(host, command, **_):
        text = command.decode() if isinstance(command, bytes) else command
        pipe = subprocess.PIPE
        return dulwich_client.SubprocessWrapper(
            subprocess.Popen(user.words(text), stdin=pipe, stdout=pipe, stderr=pipe, bufsize=0)
        )

    client = dulwich_client.SSHGitClient("router", vendor=SimpleNamespace(run_command=run_command))
    with DulwichRepo(work.path) as ours, DulwichRepo.init_bare(tmp_path / "copy", mkdir=True) as copy:
        client.send_pack(repo.path, lambda _: {b"refs/heads/main": first.encode()}, ours.generate_pack_data)
        client.fetch(repo.path, copy, protocol_version=0)
        copy.refs[b"refs/heads/main"] = first.encode()
        second = work.commit()
        work.git("push", repo.url, "main")
        client.fetch(repo.path, copy, protocol_version=0)
        assert second.encode() in copy.object_store


def test_an_archive(cluster, user, work):
    repo = cluster.create()
    work.commit("docs/guide", "Read me")
    work.git("push", repo.url, "main")
    archive = work.try_git("archive", f"--remote={user.url(repo)}", "main:docs")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        assert tar.extractfile("guide").read() == b"Read me"
    refused = work.try_git("archive", f"--remote={user.url(repo)}", "nothing")
    assert refused.returncode and b"no such ref: nothing" in refused.stderr


def test_every_form_of_url_and_a_former_path(cluster, user, work, tmp_path):
    repo, tip = cluster.create(), work.commit()
    work.git("push", repo.url, "main")
    start = f"ssh://anyone@127.0.0.1:{user.port}"
    for url in (
        f"[git@127.0.0.1:{user.port}]:{repo.path}",
        f"{start}/~/{repo.path}.git/",
        f"{start}/{repo.path}",
    ):
        assert parse_refs(git(tmp_path, "ls-remote", "--refs", url)) == {"refs/heads/main": tip}
    former = user.url(repo)
    repo.update(path=cluster.unused_path())
    assert f"has been renamed to {repo.path}" in try_git(tmp_path, "clone", former, "copy").stderr.decode()


def test_refusals_read_as_they_do_over_http(cluster, protocol, work):
    mine, private, public = cluster.create(), cluster.create(), cluster.create(visibility="public")
    reader = SshUser.of(cluster, "read", [mine.path])
    work.commit()

    def refusal(*command):
        done = work.try_git(*command, env=reader.env)
        assert done.returncode != 0
        return done.stderr.decode()

    assert f"remote error: this needs write access to {mine.path}" in refusal(
        "push", reader.url(mine), "main"
    )
    hidden = refusal("ls-remote", reader.url(private))
    assert hidden.replace(private.path, "a/b") == refusal(
        "ls-remote", reader.url(SimpleNamespace(path="a/b"))
    )
    assert work.git("ls-remote", reader.url(public), env=reader.env) == ""


def test_lfs_goes_over_http_with_a_token_from_ssh(cluster, user, tmp_path):
    repo, work = cluster.create(), LfsWork.init(tmp_path / "work")
    work.commit("large.bin", data := os.urandom(300_000))
    work.git("push", user.url(repo), "main")
    assert Lfs(repo).can_read(data)
    copy = LfsWork.clone(user.url(repo), tmp_path / "copy")
    assert (copy.path / "large.bin").read_bytes() == data
    copy.git("lfs", "lock", "large.bin")
    assert Lfs(repo).request("GET", "locks").json["locks"][0]["owner"] == {"name": "Tess"}


def test_a_repeated_clone_comes_from_the_routers_cache(cluster, user, work, tmp_path):
    repo, tip = cluster.create(), work.commit(data=os.urandom(2 << 20))
    work.git("push", repo.url, "main")

    def hits():
        _, text = cluster.client._transport.exchange("GET", "/metrics", None, None)
        return sum(float(line.split()[-1]) for line in text.decode().splitlines() if line.startswith(HITS))

    before = hits()
    for number in range(3):
        assert clone(user.url(repo), tmp_path / f"copy-{number}", "--bare").git("rev-parse", "HEAD") == tip
    assert hits() > before
