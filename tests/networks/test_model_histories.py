"""Fixed histories of the network model, for the cases that a few random ones cannot be relied on to reach."""

from collections import Counter
from contextlib import contextmanager

from tests.networks.test_model import LEFT, MAIN, RIGHT, Networks, require


@contextmanager
def fixed_history(cluster, work):
    """The machine, and a function that takes a step of it and checks the invariants."""
    machine = Networks(cluster, work, Counter())

    def step(rule, *args, **options):
        rule(*args, **options)
        machine.check()

    try:
        yield machine, step
    finally:
        machine.teardown()


def test_a_family_keeps_its_promises_through_prunes_and_a_purge(cluster, work):
    with fixed_history(cluster, work) as (machine, step):
        step(machine.start, "private", of_fork="private")
        step(machine.fork, 1, "private")
        parent, fork, holder = machine.models
        commit = parent.refs[LEFT]
        secret = machine.objects.new_blob[commit]
        step(machine.push, 0, RIGHT)
        step(machine.force_push, 1, MAIN)
        step(machine.merge, 2, MAIN)
        step(machine.optimize, 1, prune=False)
        step(machine.optimize, 0, prune=True)
        step(machine.purge_object, fork, secret, commit, detach=True)
        step(machine.delete_ref, parent, LEFT)
        step(machine.delete_ref, fork, LEFT)
        step(machine.purge_object, parent, secret, commit, detach=False)
        step(machine.purge_object, parent, secret, commit, detach=True)
        step(machine.push_from_an_old_clone, 1, 0)
        step(machine.purge_object, parent, holder.refs[MAIN], holder.refs[MAIN], detach=False)
        step(machine.change_visibility, 0, "public")
        step(machine.join, holder, parent, "read-only")
        step(machine.lift_and_push_again, 1, 0)
    require(
        machine.effects,
        "fork of a private repository",
        "fork in a family",
        "merge",
        "force-push",
        "branch deleted",
        "repacked while sharing",
        "pruned what a relative keeps",
        "dry run named holders",
        "reachable object refused",
        "unknown object refused",
        "purged from a family",
        "holder detached",
        "blocked push refused",
        "blocked join refused",
        "lifted and pushed again",
    )


def test_a_network_keeps_its_promises_through_a_pool_prune_and_a_purge(cluster, work):
    with fixed_history(cluster, work) as (machine, step):
        step(machine.start, "public", of_fork="private")
        upstream, member = machine.models
        commit = upstream.refs[LEFT]
        step(machine.push, 1, LEFT)
        step(machine.delete_ref, member, LEFT)
        step(machine.delete_ref, upstream, LEFT)
        step(machine.prune_pool, 0, prune=False)
        step(machine.push_commit, member, commit)
        step(machine.fork, 1, "private")
        step(machine.delete_ref, member, RIGHT)
        step(machine.purge_object, upstream, commit, commit, detach=True)
        step(machine.join_with_a_purged_object, 0, "read-only")
    require(
        machine.effects,
        "fork of a member with packs",
        "pool pruned",
        "pool kept what only packs need",
        "purged from a pool",
        "holder detached",
        "blocked join refused",
    )
