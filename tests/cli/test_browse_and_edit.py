"""`millpond browse` and `millpond edit`, against a real cluster."""

import os
import subprocess
import zipfile

import pytest

from millpond.client.edit import person, write

ADA = ("--author", "Ada <ada@example.com>")
ESCAPE = "\x1b[2J"
LATIN = os.fsdecode(b"caf\xe9")


def put(repo, branch, files, *, start=None, message="Change", name="Ada"):
    """Commit on `branch`, which begins at `start` if that is given."""
    client = repo.cluster.client
    parent = client.browser(repo.id).commits([start or branch])[0]
    made = client.editor(repo.id).commit(
        branch,
        [write(path, content) for path, content in files.items()],
        parent=parent and parent.id,
        new_branch=bool(start),
        message=message,
        author=person(name, "ada@example.com"),
    )
    return made.commit


@pytest.fixture
def repo(cluster):
    made = cluster.create(visibility="public")
    put(made, "main", {"a.txt": "one\n\ttwo\n", "docs/b.md": "Hello\n"}, message="Begin")
    return made


def test_history_is_listed_filtered_and_compared(admin, repo):
    first = repo.refs()["refs/heads/main"]
    second = put(
        repo, "topic", {"a.txt": "one\n\ttwo\nthree\n"}, start="main", message="Add three", name="Bo"
    )

    def browse(command, *args):
        return admin.run("browse", command, repo.path, *args)

    assert browse("refs", "--contains", second, "-v").splitlines()[1].split()[:2] == [
        "refs/heads/topic",
        second,
    ]
    assert browse("log", "main..topic", "--oneline") == f"{second[:12]} Add three\n"
    filters = ("--grep", "^BEG", "-Ei", "--since", "1 day ago", "--until", "2099-01-01", "-n", 1)
    assert [each["id"] for each in admin.json("browse", "log", repo.path, "topic", *filters)] == [first]
    compared = browse("compare", "main...topic")
    assert "1 ahead, 0 behind" in compared and "+1 -0  a.txt" in compared and "\n+three\n" in compared
    assert "\n-three\n" in browse("compare", "topic..main", "-o", "-")
    blamed = browse("blame", "a.txt", "--rev", "topic", "-L", "2,+2").splitlines()
    assert [(line[:12], line.partition(") ")[2]) for line in blamed] == [
        (first[:12], "\ttwo"),
        (second[:12], "three"),
    ]
    assert browse("search", "HELLO", "-i") == "docs/b.md:1:Hello\n"
    assert browse("paths", ".md") == "docs/b.md\n"

    several = admin.try_run("browse", "commit", repo.path, "topic", "absent")
    assert (several.returncode, several.stdout.split()[1]) == (4, second) and "'absent'" in several.stderr
    several = admin.try_run("browse", "files", repo.path, "docs/b.md", "absent")
    assert (several.returncode, several.stdout.splitlines()[1]) == (4, "Hello")


def test_a_repository_cannot_steer_the_terminal_but_downloads_are_exact(admin, repo):
    name, content = f"{LATIN}{ESCAPE}\n", b"x\xff" + ESCAPE.encode() + b"\r\n"
    put(repo, "main", {name: content}, message=f"Clear{ESCAPE}", name=f"Eve{ESCAPE}")
    for command, *args in [
        ["log"],
        ["tree", "--last-commit"],
        ["files", name],
        ["compare", "main"],
        ["blame", name],
        ["search", os.fsdecode(b"x\xff")],
        ["paths", LATIN],
    ]:
        shown = admin.run("browse", command, repo.path, *args)
        assert "\\x1b[2J" in shown and shown.replace("\n", "").replace("\t", "").isprintable(), command
    assert shown == "caf\\xe9\\x1b[2J\\n\n"

    piped = admin.try_run("browse", "cat", repo.path, name, encoding=None)
    assert (piped.returncode, piped.stdout) == (0, content)
    admin.run("browse", "archive", repo.path, "--prefix", "", "--path", "docs", "-o", "out.zip")
    admin.refusal("browse", "archive", repo.path, "absent", "-o", "out.zip", code=4)
    with zipfile.ZipFile(admin.home / "out.zip") as kept:
        assert kept.read("docs/b.md") == b"Hello\n"
    assert not list(admin.home.glob(".millpond-*"))


def test_a_saved_signature_verifies(admin, cluster, work):
    key, repo = admin.home / "key", cluster.create()
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key], check=True)
    work.commit()
    work.git("-c", "gpg.format=ssh", "commit", f"-S{key}", "--allow-empty", "-m", "Signed")
    work.git("push", repo.url, "main")
    admin.run("browse", "signature", repo.path, "-o", "sig", "--signed-text", "text")
    admin.paste(["ssh-keygen -Y check-novalidate -n git -s sig < text"])
    assert "not signed" in admin.refusal("browse", "signature", repo.path, "main~1", code=4)


def test_files_are_committed_as_git_would_add_them(admin, cluster):
    repo = cluster.create()
    browser = cluster.client.browser(repo.id)
    (admin.home / LATIN).write_bytes(b"\0\xff")
    (admin.home / LATIN).chmod(0o755)
    (admin.home / "link").symlink_to("nowhere")
    command = ("edit", "commit", repo.path, "main", f"./{LATIN}", "link", "-m", "Begin", "-m", LATIN)
    assert "give --author" in admin.refusal(*command, code=2)
    assert "'Name <address>'" in admin.refusal(*command, "--author", "Ada", code=2)

    (admin.home / ".gitconfig").write_text("[user]\nname = Bo\nemail = bo@example.com\n")
    first = admin.json(*command, "--date", "2020-02-03 04:05 +01:00")["commit"]
    made = browser.commit()
    assert (made.author.name, made.author.date.isoformat()) == ("Bo", "2020-02-03T04:05:00+01:00")
    assert made.message_base64 == b"Begin\n\ncaf\xe9\n"
    assert [each.mode for each in browser.tree()] == ["executable", "symlink"]
    assert browser.read(LATIN) == b"\0\xff"

    command = ("edit", "commit", repo.path, "topic", "--delete", "link", "-m", "Unlink")
    assert "--start-point" in admin.refusal(*command, code=4)
    assert "whole id" in admin.refusal(*command, "--idempotency-key", "k", code=2)
    repeatable = (*command, "--start-point", first, "--idempotency-key", "k")
    assert admin.json(*repeatable) == admin.json(*repeatable)


def test_a_forks_branch_is_fetched_tried_merged_reverted_and_picked(admin, cluster, repo):
    fork, base = repo.fork(), repo.refs()["refs/heads/main"]
    head = put(fork, "topic", {"c.txt": "More\n"}, start="main")

    def edit(command, *args):
        return admin.json("edit", command, repo.path, *args)

    assert edit("merge", "main", "topic", "--from", fork.id, "--dry-run")["result"] == "fast-forward"
    assert edit("fetch", "refs/mr/1", "topic", "--from", fork.path) == {"old": None, "new": head}
    admin.refusal("edit", "fetch", repo.path, "refs/mr/1", "main", code=5)
    kept = edit("merge", "main", head, "--no-ff", "--keep-ref", "refs/mr/merge", *ADA)["kept"]
    assert (repo.refs()["refs/mr/merge"], repo.refs()["refs/heads/main"]) == (kept, base)
    assert (
        edit("merge", "main", head, "--strategy", "squash", "--expected-tip", base[:12], *ADA)["old"] == base
    )
    assert edit("revert", "main", "main", *ADA)["result"] == "revert"
    edit("cherry-pick", "main", head, "--committer", "Bo <bo@example.com>")
    picked = cluster.client.browser(repo.id).commit()
    assert (picked.author.name, picked.committer.name) == ("Ada", "Bo")


def test_an_idempotency_key_is_refused_if_a_repeat_would_be_another_request(admin, repo):
    tip, key = put(repo, "main", {"a.txt": "changed\n"}), ("--idempotency-key", "k")
    for command, *args in [
        ["revert", "main", "main", "--expected-tip", "main", *ADA],
        ["revert", "main", "main", "--date", "1 hour ago", *ADA],
        ["cherry-pick", "main", "main~", "--expected-tip", "main", *ADA],
        ["merge", "main", "main", "--date", "09:15", *ADA],
        ["commit", "main", "--allow-empty", "-m", "Edit", "--expected-tip", tip, "--date", "now", *ADA],
        ["tag", "v1", "-m", "One", "--date", "2 Jan 09:15", *ADA],
        ["fetch", "refs/heads/main", "main~", "--force-with-lease", "main"],
    ]:
        assert "so that a repeat" in admin.refusal("edit", command, repo.path, *args, *key, code=2)
    fixed = ("--expected-tip", tip, "--date", "2020-02-03 04:05", *key)
    revert = ("edit", "revert", repo.path, "main", "main", *ADA, *fixed)
    assert admin.json(*revert) == admin.json(*revert)


def test_conflicts_are_listed_by_path(admin, repo):
    put(repo, "topic", {"a.txt": "theirs\n", LATIN + ESCAPE: "theirs\n"}, start="main")
    put(repo, "main", {"a.txt": "ours\n", LATIN + ESCAPE: "ours\n"})
    for options in (ADA, ["--dry-run"]):
        result = admin.try_run("edit", "merge", repo.path, "main", "topic", *options)
        rows = [line.split(maxsplit=1) for line in result.stdout.splitlines()[1:]]
        assert rows == [["a.txt", "both modified"], ["caf\\xe9\\x1b[2J", "both added"]]
        assert result.returncode == 5 and ESCAPE not in result.stderr
    result = admin.try_run("edit", "cherry-pick", repo.path, "main", "topic", *ADA, "--json")
    assert result.returncode == 5 and '"merge_conflict"' in result.stdout


def test_tags_and_refs_are_made_and_deleted(admin, repo):
    tag = admin.json("edit", "tag", repo.path, "v1", "-m", f"One{ESCAPE}", *ADA)["tag"]
    assert admin.run("browse", "tag", repo.path, "v1").endswith("\n    One\\x1b[2J\n")
    update = ("edit", "update-ref", repo.path)
    assert admin.run(*update, "refs/tags/v", "v1") == f"Created refs/tags/v at {tag}\n"
    admin.refusal(*update, "refs/tags/v", "main", "", code=5)
    admin.refusal(*update, "refs/tags/v", "", code=2)
    assert admin.run(*update, "-d", "refs/tags/v").startswith("Deleted")
    admin.refusal(*update, "-d", "refs/tags/v", code=4)
