"""The dashboard says what is wrong, and which builds run."""

from millpond.cluster.version import FORMAT_LEVEL, build_version
from tests.health.operating import dump, seeded


def test_it_shows_builds_warnings_and_problems_with_their_next_step(visit, new_cluster, work):
    cluster = new_cluster()
    restore, repo = dump(cluster.database_url), seeded(cluster, work)
    page = visit(cluster)
    page.sign_in(cluster.token)
    page.comes_to_show("#health", "healthy")
    assert page.texts("#storages td.version") == [build_version()] * 3
    page.comes_to_show("#sets td.format", str(FORMAT_LEVEL))
    assert not page.find("#problems").is_displayed()

    cluster.router.stop()
    page.comes_to_show("#health", "unknown")
    restore()
    cluster.router.start()
    page.comes_to_show("#problems", "Warning: the database went back in time")
    page.comes_to_show("#health", "healthy warning")
    assert page.driver.title == "Millpond: warning"

    directory = repo.directories()["node-2"]
    with cluster.failpoint(f"apply-{repo.id}", "node-2"):
        (directory / "HEAD").write_text("ref: refs/heads/other\n")
        repo.replicas()
        page.comes_to_show("#problems", f"node-2 has set its copy of {repo.path} aside as damaged")
        assert page.texts("#problems code")[-2:] == ["millpond acknowledge-restore", "millpond repo verify"]
        assert "degraded" in page.text("#health") and "degraded" in page.text("#sets")

    cluster.api("POST", "/acknowledge-restore")
    page.comes_to_show("#health", "healthy v")
    assert not page.find("#problems").is_displayed()
