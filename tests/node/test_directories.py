"""What a node keeps in a replica's directory."""

from concurrent.futures import ThreadPoolExecutor

from millpond.cluster.rpc import calls
from millpond.cluster.rpc.messages import ReplicaQuery
from tests.harness.wire import ZERO, Direct, pack_of, raw_push, route_to
from tests.networks.steps import push_commit


def test_refs_of_any_depth_pass_a_check_and_a_tidying(cluster, work):
    repo = cluster.create()
    commit = push_commit(repo, work)
    # In two steps, so that neither has more folders to make than Python can recurse into.
    for depth in (500, 1015):
        name = "refs/tags" + "/n" * depth + "/x"
        assert raw_push(repo, [(ZERO, commit, name)], pack_of(work))[1] == f"ok {name}"
        repo.settle()
    assert {each["state"] for each in cluster.api("POST", f"{repo.route}/verify")["replicas"]} == {"sound"}
    repo.optimize()
    repo.fsck()


def test_a_follower_that_has_not_heard_of_a_push_yet_packs_its_refs_too(new_cluster, work):
    cluster = new_cluster()
    repo, commit = cluster.create(), work.commit()
    leader, route = cluster.leader_of(repo), route_to(repo)
    follower = next(node for node in cluster.nodes if node is not leader)
    directory, pack = repo.directories()[follower.name], pack_of(work, commit)
    with ThreadPoolExecutor(1) as thread, cluster.failpoint("flushing"):
        follower.pause()
        # The query reaches it ahead of the entry, and it reads both only when the push has been made.
        query = ReplicaQuery(route.set_id, repo.id)
        cleaning = thread.submit(Direct(cluster, follower).call, calls.CLEAN_UP, query)
        raw_push(repo, [(ZERO, commit, "refs/heads/main")], pack)
        follower.resume()
        assert cleaning.result().loose_refs == 1
        repo.settle()
        assert not list((directory / "refs").iterdir())
