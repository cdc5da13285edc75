"""The commands that import, as a user types them."""

import json
import os
from contextlib import closing

import pytest

from millpond.cli.output import describe_progress
from millpond.cluster.api.models import Job, Progress
from millpond.cluster.errors import InvalidRequest
from millpond.tools.importing import source_arg
from tests.harness.git import Work
from tests.harness.origin import Origin
from tests.harness.terminal import Terminal
from tests.imports.sources import Bare, arrived


@pytest.fixture
def admin(tmp_path, cluster):
    with closing(Terminal(tmp_path / "home")) as terminal:
        terminal.env |= {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}
        yield terminal


@pytest.fixture
def server(tmp_path, ports):
    server = Origin(tmp_path / "origin", ports.claim()).start()
    yield server
    server.stop()


def test_working_copy_is_named_after_its_folder(admin, cluster, tmp_path):
    work = Work.init(tmp_path / (name := cluster.unused_path().replace("/", "-")))
    tip = work.commit()
    work.git("update-ref", "refs/stash", tip)

    job = admin.json("repo", "import", ".", "--visibility", "public", cwd=work.path)

    result = job["result"]
    assert (job["kind"], result["path"], result["visibility"]) == ("import", name, "public")
    assert [each["ref"] for each in result["left_out"]] == ["refs/stash"]
    assert arrived(cluster, name).refs() == {"refs/heads/main": tip}
    started = admin.try_run("repo", "import", work.path, cluster.unused_path(), "--no-wait")
    assert started.stdout.startswith("Started job") and "left out refs/stash" in started.stderr
    cluster.client.wait_for_job(int(started.stdout.split()[2].rstrip(".")))


def test_url_is_imported_synced_and_hydrated_without_showing_its_password(admin, cluster, server):
    server.credentials, path = "ann:s3/cr@t", cluster.unused_path()
    server.work.git("update-ref", "refs/stash", server.work.commit())
    command = ["repo", "import", server.url_with("ann"), path, "--filter", "blob:none"]

    imported = admin.try_run(*command, env={"MILLPOND_ORIGIN_PASSWORD": "s3/cr@t"})

    assert imported.returncode == 0, imported.stderr
    assert f"Imported {path}" in imported.stdout and "left out refs/stash" in imported.stderr
    shown = admin.run("repo", "show", path)
    assert server.url in shown and "blob:none" in shown
    assert "s3" not in imported.stdout + imported.stderr + shown
    server.work.git("update-ref", "-d", "refs/stash")
    server.work.commit()
    assert "0 refs created, 1 updated and 0 deleted" in admin.run("repo", "sync", path)
    assert "needs no origin" in admin.run("repo", "hydrate", path)
    assert arrived(cluster, path).info()["partial"] is None


def test_tree_of_another_user_is_planned_and_imported_and_a_broken_part_fails_it(admin, cluster, tmp_path):
    tree, prefix = tmp_path / "tree", cluster.unused_path()
    upstream = Bare(tree / "acme/app.git")
    tip = upstream.grow(loose=True)
    upstream.fork(tree / "you/app.git")
    (Bare(tree / os.fsdecode(b"bad\xff\x1b[2J.git")).path / "HEAD").unlink()
    for path in [tree, *tree.rglob("*")]:
        path.chmod(0o555)
        if os.getuid() == 0:
            os.chown(path, 12345, 12345)

    plan = admin.try_run("import", tree, "--prefix", prefix, "--dry-run")
    done = admin.try_run("import", tree, "--prefix", prefix, "--json")

    assert (plan.returncode, done.returncode) == (2, 2)
    assert plan.stdout.splitlines()[1].split() == [f"{prefix}/acme/app", "import", "1", "1", "acme/app.git"]
    assert done.stderr.startswith("millpond: bad\\udcff\\x1b[2J.git was not imported: ")
    report = json.loads(done.stdout)
    assert [each["state"] for each in report["repositories"]] == ["imported"] * 2
    assert [each["code"] for each in report["failed"]] == ["source_broken"]
    assert arrived(cluster, f"{prefix}/you/app").refs() == {"refs/heads/main": tip}


def test_bad_arguments_are_refused_with_the_cause(admin):
    assert "--filter needs a URL" in admin.refusal("repo", "import", ".", "--filter", "blob:none", code=2)
    assert "only with --from" in admin.refusal("import", ".", "--network", code=2)
    assert "set TMPDIR" in admin.refusal("import", ".", code=2)
    (admin.home / "empty").mkdir()
    assert "no Git repository in" in admin.refusal("import", "empty", code=4)


@pytest.mark.parametrize(
    ("source", "path"),
    [
        ("https://ann:secret@example.com/acme/app.git/", "acme/app"),
        ("http://example.com/app/.git", "app"),
        ("/srv/app.git/", "app"),
        ("/srv/app/.git", "app"),
        ("backups/app.bundle", "app"),
        ("file:///srv/app.git", "app"),
    ],
)
def test_new_path_comes_from_the_source(source, path):
    assert source_arg.path_for(source) == path


@pytest.mark.parametrize(
    ("source", "advice"),
    [
        ("git@example.com:acme/app.git", "git clone --mirror"),
        ("ssh://ann:secret@example.com/app", "git clone --mirror"),
        ("git://example.com/app", "git clone --mirror"),
        ("https://ann:secret@example.com", "Give the new path"),
        ("/srv/my app", "Give the new path"),
    ],
)
def test_unusable_source_gets_advice_without_its_password(source, advice):
    with pytest.raises(InvalidRequest, match=advice) as refusal:
        source_arg.path_for(source)
    assert "secret" not in str(refusal.value)


def test_job_of_unknown_size_shows_what_has_arrived():
    assert (
        describe_progress(Job(1, "import", "app", "running", Progress(bytes_done=2048), *[None] * 4))
        == "2.0 KiB"
    )
