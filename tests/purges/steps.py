"""Things that several tests of purges do."""


def holders(preview):
    return {each["path"]: each["refs"] for each in preview["holders"]}


def not_reached(result):
    return {(each["kind"], each["name"]) for each in result["not_reached"]}


def refused(repo, work, secret):
    done = work.try_git("push", repo.url, f"{secret.commit}:refs/heads/old")
    assert not done.returncode or f"object {secret.blob} was purged from {repo.path}" in done.stderr.decode()
    return bool(done.returncode)
