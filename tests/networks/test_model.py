"""Random histories of everything that can happen to networks and families, against a plain model.

MILLPOND_MODEL_EXAMPLES runs more of them, and MILLPOND_MODEL_SEED others.
"""

import os
from collections import Counter, defaultdict

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.harness.git import git, parse_refs
from tests.networks.model import Model, live_in, purge, relatives
from tests.networks.model_objects import Objects, packs_in

EXAMPLES = int(os.environ.get("MILLPOND_MODEL_EXAMPLES", 5))
SEED = int(os.environ.get("MILLPOND_MODEL_SEED", 3))

MOST_REPOSITORIES = 5
MOST_PACKS = 14
"""With a few more, housekeeping would start by itself, at a moment that the model cannot know."""
LARGE = 200_000
"""So much of any pack that no repack may store it twice."""
MAIN, LEFT, RIGHT = BRANCHES = [f"refs/heads/{name}" for name in ("main", "left", "right")]

pick = st.integers(0, 59)
visibilities = st.sampled_from(["public", "private"])
roles = st.sampled_from(["read-write", "read-only"])
branches = st.sampled_from(BRANCHES)


def one(number, *choices):
    """From the first of the lists that has any. So a rule can prefer the cases in which it has an effect."""
    among = next(filter(None, choices))
    return among[number % len(among)]


class Networks(RuleBasedStateMachine):
    """`effects` counts the steps that changed or refused something. No choice depends on an object's id."""

    def __init__(self, cluster, work, effects):
        super().__init__()
        self.cluster, self.work, self.effects = cluster, work, effects
        self.objects, self.models, self.large = Objects(work), [], None
        self.purged = {}
        """By each object that is blocked, the first commit that had it."""
        self.packs, self.inspected, self.steps = {}, {}, 0

    @initialize(visibility=visibilities, of_fork=visibilities)
    def start(self, visibility, of_fork):
        """A repository with a merge and with a commit that was forced away, and a fork of it."""
        self.create(visibility)
        first, commit = self.models[0], self.objects.commit
        root = commit([], "large", LARGE)
        self.large = self.objects.new_blob[root]
        main, left = commit([root], "a"), commit([root], "b")
        merge = commit([main, left], "a")
        self.send(first, {MAIN: commit([merge], "c"), LEFT: commit([left], "b")})
        self.send(first, {MAIN: merge})
        self.check()
        self.fork(0, of_fork if visibility == "public" else "private")

    @precondition(lambda self: len(self.models) < MOST_REPOSITORIES - 1)
    @rule(visibility=visibilities)
    def create(self, visibility):
        self.models.append(Model(self.cluster.create(visibility=visibility), visibility))

    @precondition(lambda self: len(self.models) > 2)
    @rule(which=pick)
    def delete(self, which):
        self.models.pop(which % len(self.models)).repo.delete()

    # Refs

    @rule(which=pick, branch=branches)
    def push(self, which, branch):
        model = one(which, self.models)
        tip = model.refs.get(branch, model.refs.get(MAIN))
        self.push_new_commit(model, branch if tip else MAIN, [tip] if tip else [])

    @precondition(lambda self: any(model.refs for model in self.models))
    @rule(which=pick, branch=branches)
    def force_push(self, which, branch):
        model = one(which, [each for each in self.models if each.refs])
        branch = branch if branch in model.refs else MAIN
        self.push_new_commit(model, branch, self.objects.parents[model.refs[branch]][:1])
        self.effects["force-push"] += 1

    def with_several_tips(self):
        return [model for model in self.models if len(set(model.refs.values())) > 1]

    @precondition(with_several_tips)
    @rule(which=pick, branch=branches)
    def merge(self, which, branch):
        model = one(which, self.with_several_tips())
        self.push_new_commit(model, branch, list(dict.fromkeys(model.refs.values())))
        self.effects["merge"] += 1

    def push_new_commit(self, model, branch, parents):
        self.send(model, {branch: self.objects.commit(parents, "abc"[len(self.objects.commits) % 3])})

    @precondition(lambda self: any(len(model.refs) > 1 for model in self.models))
    @rule(which=pick)
    def delete_branch(self, which):
        self.delete_ref(
            *one(which, [(each, name) for each in self.models for name in each.refs if name != MAIN])
        )

    def delete_ref(self, model, branch):
        self.work.git("push", model.repo.url, f":{branch}")
        del model.refs[branch]
        self.effects["branch deleted"] += 1

    @rule(which=pick, source=pick)
    def push_anothers_history(self, which, source):
        if refs := one(source, self.models).refs:
            self.send(one(which, self.models), dict(refs))

    @precondition(lambda self: self.purged)
    @rule(which=pick, purged=pick)
    def push_from_an_old_clone(self, which, purged):
        oid = one(purged, list(self.purged))
        model = one(which, [each for each in self.models if oid in each.blocked], self.models)
        self.push_commit(model, self.purged[oid])

    def push_commit(self, model, commit):
        self.send(model, {RIGHT if model.refs else MAIN: commit})

    def send(self, model, refs):
        if self.packs.get(model, 0) >= MOST_PACKS:
            self.optimize(self.models.index(model), prune=False)
        reached = self.objects.reach(refs.values())
        updates = (f"{oid}:{name}" for name, oid in refs.items())
        done = self.work.try_git("push", "--force", "--atomic", model.repo.url, *updates)
        said = done.stderr.decode()
        if blocked := reached & model.blocked:
            assert done.returncode != 0 and any(f"object {oid} was purged" in said for oid in blocked), said
            self.effects["blocked push refused"] += 1
            return
        assert done.returncode == 0, said
        if self.large in reached - live_in([model], self.objects):
            model.large_copy = None
        model.refs |= refs
        model.own |= reached

    # Networks and families

    @precondition(lambda self: len(self.models) < MOST_REPOSITORIES)
    @rule(which=pick, visibility=st.sampled_from(["private", "private", "public"]))
    def fork(self, which, visibility):
        parent = one(which, self.models)
        parent.found_network()
        fork = Model(parent.repo.fork(visibility=visibility), visibility, dict(parent.refs))
        fork.blocked, fork.pool, fork.role = set(parent.blocked), parent.pool, parent.pool and "read-only"
        if (parent.visibility, visibility) == ("private", "public"):
            fork.own = live_in([parent], self.objects)
        elif parent.own or not parent.pool:
            self.effects["fork of a member with packs"] += parent.pool is not None
            self.effects["fork of a private repository"] += parent.pool is None
            self.effects["fork in a family"] += parent.family is not None
            fork.own, fork.family = set(parent.own), parent.family or object()
            parent.family = fork.family
            if self.large in parent.own and len(self.inodes_of_large(parent.repo.directories())) == 3:
                fork.large_copy = parent.large_copy = parent.large_copy or object()
        self.models.append(fork)

    @rule(which=pick, other=pick, role=roles)
    def join_or_change_role(self, which, other, role):
        self.join(one(which, self.models), one(other, self.models), role)

    def joins_that_blocks_forbid(self):
        pairs = ((joiner, member) for joiner in self.models for member in self.models)
        return [pair for pair in pairs if self.may_join(*pair) and self.blocks_against(*pair)]

    @precondition(joins_that_blocks_forbid)
    @rule(which=pick, role=roles)
    def join_with_a_purged_object(self, which, role):
        self.join(*one(which, self.joins_that_blocks_forbid()), role)

    def may_join(self, joiner, member):
        if joiner.pool is not None:
            return member.pool is joiner.pool
        return member.pool is not None or (member is not joiner and member.visibility == "public")

    def blocks_against(self, joiner, member):
        return joiner.own & member.blocked_in_network

    def join(self, joiner, member, role):
        body = {"member": member.repo.id, "role": role}
        status, answer = self.cluster.request("PUT", f"{joiner.repo.route}/network", body)
        if not self.may_join(joiner, member):
            assert status == 409, answer
        elif blocked := self.blocks_against(joiner, member):
            assert status == 409, answer
            assert any(f"object {oid} was purged" in answer["error"]["message"] for oid in blocked), answer
            self.effects["blocked join refused"] += 1
        elif missing := joiner.blocked - member.blocked_in_network:
            assert status == 409, answer
            assert f"blocks object {min(missing)}, and the network does not" in answer["error"]["message"]
        else:
            assert status == 200, answer
            member.found_network()
            joiner.pool, joiner.role = member.pool, role
            joiner.blocked |= member.pool.blocked
            joiner.feed()

    @rule(which=pick)
    def leave(self, which):
        model = one(which, self.models)
        model.repo.leave()
        if model.pool:
            model.go_alone(self.objects)

    @rule(which=pick, visibility=visibilities)
    def change_visibility(self, which, visibility):
        model = one(which, self.models)
        model.repo.update(visibility=visibility)
        if (model.visibility, visibility) == ("private", "public"):
            model.own, model.large_copy = live_in([model], self.objects), None
        model.visibility = visibility

    # Housekeeping

    @rule(which=pick, prune=st.booleans())
    def optimize(self, which, prune):
        self.do_housekeeping(one(which, self.models), prune=prune)

    @rule(which=pick)
    def prune(self, which):
        with_dead = [each for each in self.models if each.own - live_in([each], self.objects)]
        self.do_housekeeping(one(which, with_dead, self.models), prune=True)

    @rule(which=pick, prune=st.booleans())
    def prune_pool(self, which, prune):
        model = one(which, [each for each in self.models if each.pool], self.models)
        self.do_housekeeping(model, prune=prune, prune_pool=True)
        if model.pool:
            members = [each for each in self.models if each.pool is model.pool]
            for member in members:
                self.take_own_from_disk(member, packs_in(next(iter(member.repo.directories().values()))))
            live = live_in(members, self.objects)
            needed = live | self.objects.reach(oid for member in members for oid in member.own)
            self.effects["pool pruned"] += bool(model.pooled - needed)
            self.effects["pool kept what only packs need"] += bool(model.pooled & needed - live)
            model.pool.objects &= needed

    def do_housekeeping(self, model, **options):
        actions = model.repo.optimize(**options)
        assert model.repo.optimize(**options) == []
        if options["prune"]:
            dead = model.own - live_in([model], self.objects)
            others = [each for each in self.models if each is not model and each.family is model.family]
            self.effects["pruned"] += bool(dead)
            self.effects["pruned what a relative keeps"] += bool(
                model.family and any(dead & each.own for each in others)
            )
            model.own -= dead
        model.feed()
        self.effects["repacked while sharing"] += bool(actions and self.shares_large(model))

    # Purges

    @rule(
        which=pick,
        number=pick,
        kind=st.sampled_from(["blob", "blob", "commit"]),
        held_by=st.sampled_from(["none", "none", "some", "some", "any"]),
        detach=st.sampled_from([True, True, False]),
    )
    def purge(self, which, number, kind, held_by, detach):
        model = one(which, self.models)
        group = relatives(model, self.models)
        commits = {c if kind == "commit" else self.objects.new_blob[c]: c for c in self.objects.commits}
        stored = [oid for oid in commits if any(oid in each.readable for each in group)]
        dead = [oid for oid in stored if not self.holders(group, oid)]
        partly_held = [oid for oid in stored if 0 < len(self.holders(group, oid)) < len(group)]
        preferred = {"none": [dead, partly_held], "some": [partly_held, dead], "any": []}[held_by]
        oid = one(number, *preferred, list(commits)[::-1])
        self.purge_object(model, oid, commits[oid], detach)

    def holders(self, group, oid):
        refs = {
            model: sorted(name for name, tip in model.refs.items() if oid in self.objects.reach([tip]))
            for model in group
        }
        return {model: names for model, names in refs.items() if names}

    def purge_object(self, model, oid, commit, detach):
        route, group = f"{model.repo.route}/purge", relatives(model, self.models)
        holders = self.holders(group, oid)
        listed = [
            {"id": each.repo.id, "path": each.repo.path, "refs": names, "ref_count": len(names)}
            for each, names in holders.items()
        ]
        unknown = [] if any(oid in each.readable | each.blocked for each in group) else [oid]
        preview = {"holders": listed, "repositories": len(group), "unknown": unknown, "not_reached": []}
        assert self.cluster.request("POST", route, {"objects": [oid], "dry_run": True}) == (200, preview)
        self.effects["dry run named holders"] += bool(holders)

        staying = [each for each in group if each not in holders]
        status, answer = self.cluster.request("POST", route, {"objects": [oid], "detach": detach})
        if status == 202:
            self.purged[oid] = commit
        if unknown:
            assert status == 404, answer
            self.effects["unknown object refused"] += 1
        elif holders and not (detach and staying):
            assert status == 409, answer
            assert (answer["error"]["code"], answer["holders"]) == ("still_reachable", listed)
            self.effects["reachable object refused"] += 1
        else:
            assert status == 202, answer
            result = self.cluster.finish(answer)["result"]
            for holder in holders:
                holder.go_alone(self.objects)
            self.effects["holder detached"] += bool(holders)
            self.effects["purged from a pool"] += any(oid in each.pooled for each in staying)
            self.effects["purged from a family"] += (
                sum(oid in each.own for each in staying if each.family) > 1
            )
            self.effects["purged"] += bool(purge(staying, oid, self.objects))
            assert result["detached"] == sorted(each.repo.path for each in holders)
            assert result["repositories"] == len(staying)
            outside = {("repository", each.repo.path) for each in self.models if oid in each.readable}
            places = {(each["kind"], each["name"]) for each in result["not_reached"]}
            assert places == {*outside, ("backups", "backups")}

    @precondition(lambda self: self.purged)
    @rule(which=pick, purged=pick)
    def lift_and_push_again(self, which, purged):
        oid = one(purged, list(self.purged))
        model = one(which, [each for each in self.models if oid in each.blocked], self.models)
        was_blocked, commit = oid in model.blocked, self.purged.pop(oid)
        self.cluster.api("DELETE", f"/blocks/{oid}")
        for each in self.models:
            each.blocked.discard(oid)
            each.blocked_in_network.discard(oid)
        self.push_commit(model, commit)
        self.effects["lifted and pushed again"] += was_blocked and commit in model.refs.values()

    # What must hold after every step

    @invariant()
    def check(self):
        self.steps += 1
        copies = defaultdict(set)
        for number, model in enumerate(self.models):
            directories = self.check_replicas(model, self.steps + number)
            if self.large not in model.own:
                model.large_copy = None
            elif model.large_copy:
                copies[model.large_copy] |= self.inodes_of_large(directories)
        for inodes in copies.values():
            assert max(Counter(node for node, _ in inodes).values()) == 1, "an inherited blob is stored twice"

        blocks = self.cluster.api("GET", "/blocks?limit=1000")["items"]
        ours = {*self.objects.commits, *self.objects.new_blob.values()}
        assert {each["object"]: each["repositories"] for each in blocks if each["object"] in ours} == {
            oid: sum(oid in model.blocked for model in self.models) for oid in self.purged
        }

    def check_replicas(self, model, turn):
        """They agree, are complete, and have just what the model has. Returns their directories by node."""
        info, replicas = model.repo.info(), model.repo.settle()
        role = info["network"] and info["network"]["role"]
        assert (info["visibility"], role) == (model.visibility, model.role)
        assert len({(r["checksum"], r["pool"] and r["pool"]["checksum"]) for r in replicas}) == 1
        roots = {r["storage"]: self.cluster.node(r["storage"]).data_dir for r in replicas}
        directories = {r["storage"]: roots[r["storage"]] / r["relative_path"] for r in replicas}
        names = {frozenset(p.name for p in path.glob("objects/pack/*")) for path in directories.values()}
        assert len(names) == 1

        # Each step looks inside another replica. What is on its disk is all that a client can ask it for.
        replica = replicas[turn % len(replicas)]
        directory, pool = directories[replica["storage"]], replica["pool"]
        self.take_own_from_disk(model, packs_in(directory))
        pool_packs = packs_in(roots[replica["storage"]] / pool["relative_path"]) if pool else {}
        assert set().union(*pool_packs.values()) == model.pooled
        assert live_in([model], self.objects) <= model.readable

        state = replica["generation"], pool and pool["generation"], names, dict(model.refs)
        if self.inspected.get(model) != state:
            self.inspected[model] = state
            git(directory, "fsck", "--no-dangling")
            assert (
                parse_refs(git(directory, "for-each-ref", "--format=%(objectname) %(refname)")) == model.refs
            )
            stored = git(directory, "cat-file", "--batch-all-objects", "--batch-check=%(objectname)")
            assert set(stored.split()) == model.readable
        return directories

    def take_own_from_disk(self, model, packs):
        """The model leaves open which of the pool's objects a member has too. A pool prune depends on it."""
        stored = set().union(*packs.values())
        assert not stored - model.own, f"{model.repo} has objects that must be gone, or were never its own"
        assert not model.own - model.pooled - stored, f"{model.repo} has lost objects"
        model.own, self.packs[model] = stored, len(packs)

    def inodes_of_large(self, directories):
        packs = ((node, pack) for node, path in directories.items() for pack in packs_in(path).items())
        return {(node, inode) for node, (inode, oids) in packs if self.large in oids}

    def shares_large(self, model):
        sharing = [each for each in self.models if each.large_copy and self.large in each.own]
        return model in sharing and sum(each.large_copy is model.large_copy for each in sharing) > 1

    def teardown(self):
        try:
            for model in self.models:
                if hidden := [commit for commit in self.objects.commits if commit not in model.readable]:
                    assert not model.repo.can_fetch(hidden[-1])
                model.repo.delete()
        finally:
            for oid in self.purged:
                self.cluster.api("DELETE", f"/blocks/{oid}")


def require(effects, *names):
    assert not [name for name in names if not effects[name]], effects


@pytest.mark.timeout(3600)
def test_any_history_of_networks_and_families_keeps_their_promises(cluster, work):
    effects = Counter()
    required = ("fork of a private repository", "merge", "repacked while sharing", "pruned", "purged")
    # A few examples may lack a kind of step, and what a seed gives changes with the constants in the source.
    for number in range(SEED, SEED + 10):
        run_state_machine_as_test(
            seed(number)(lambda: Networks(cluster, work, effects)),
            settings=settings(
                max_examples=EXAMPLES,
                stateful_step_count=25,
                database=None,
                deadline=None,
                phases=[Phase.generate],
                suppress_health_check=list(HealthCheck),
            ),
        )
        if all(effects[name] for name in required):
            break
    require(effects, *required)
