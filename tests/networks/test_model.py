"""Random histories of everything that can happen to a network, against a plain model.

MILLPOND_MODEL_EXAMPLES runs more of them.
"""

import os
from dataclasses import dataclass, field

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from tests.harness.git import git, parse_refs

MOST_REPOSITORIES = 4
pick = st.integers(0, 11)
visibilities = st.sampled_from(["public", "public", "private"])
roles = st.sampled_from(["read-write", "read-only"])


@dataclass(eq=False)
class Model:
    """Objects are tracked by commit. `own` and `pool` are the most that a repository may be able to read."""

    repo: object
    visibility: str
    history: list = field(default_factory=list)
    own: set = field(default_factory=set)
    pool: set | None = None
    role: str | None = None

    @property
    def may_read(self):
        return self.own | (self.pool or set())

    def feed(self):
        if (self.visibility, self.role) == ("public", "read-write"):
            self.pool |= self.own

    def found_network(self):
        if self.pool is None and self.visibility == "public":
            self.pool, self.role = set(self.own), "read-write"


class Networks(RuleBasedStateMachine):
    def __init__(self, cluster, work):
        super().__init__()
        self.cluster, self.work, self.models, self.commits = cluster, work, [], []

    def one(self, number):
        return self.models[number % len(self.models)]

    @initialize(visibility=visibilities)
    def start(self, visibility):
        self.create(visibility)
        self.push(0, force=False)

    @rule(visibility=visibilities)
    def create(self, visibility):
        if len(self.models) < MOST_REPOSITORIES:
            self.models.append(Model(self.cluster.create(visibility=visibility), visibility))

    @rule(which=pick, force=st.booleans())
    def push(self, which, force):
        model = self.one(which)
        base = model.history[:-1] if force else model.history
        blob = self.work.git("hash-object", "-w", "--stdin", stdin=os.urandom(50))
        tree = self.work.git("mktree", stdin=f"100644 blob {blob}\tfile\n")
        commit = self.work.git("commit-tree", "-m", "change", *(["-p", base[-1]] if base else []), tree)
        self.commits.append(commit)
        self.send(model, [*base, commit])

    @rule(which=pick, source=pick)
    def push_anothers_history(self, which, source):
        if history := self.one(source).history:
            self.send(self.one(which), history)

    def send(self, model, history):
        self.work.git("push", "--force", model.repo.url, f"{history[-1]}:refs/heads/main")
        model.history = list(history)
        model.own |= set(history)

    @rule(which=pick, visibility=visibilities)
    def fork(self, which, visibility):
        if len(self.models) < MOST_REPOSITORIES:
            parent = self.one(which)
            parent.found_network()
            own = parent.history if (parent.visibility, visibility) == ("private", "public") else parent.own
            role = None if parent.pool is None else "read-only"
            repo = parent.repo.fork(visibility=visibility)
            self.models.append(Model(repo, visibility, list(parent.history), set(own), parent.pool, role))

    @rule(which=pick, other=pick, role=roles)
    def join_or_change_role(self, which, other, role):
        joiner, member = self.one(which), self.one(other)
        if joiner.pool is not None:
            allowed = member.pool is joiner.pool
        else:
            allowed = member.pool is not None or (member is not joiner and member.visibility == "public")
        body = {"member": member.repo.id, "role": role}
        assert self.cluster.request("PUT", f"{joiner.repo.route}/network", body)[0] == (
            200 if allowed else 409
        )
        if allowed:
            member.found_network()
            joiner.pool, joiner.role = member.pool, role
            joiner.feed()

    @rule(which=pick)
    def leave(self, which):
        model = self.one(which)
        model.repo.leave()
        model.pool = model.role = None

    @rule(which=pick, visibility=st.sampled_from(["public", "private"]))
    def change_visibility(self, which, visibility):
        model = self.one(which)
        model.repo.update(visibility=visibility)
        if (model.visibility, visibility) == ("private", "public"):
            model.own = set(model.history)
        model.visibility = visibility

    @rule(which=pick, prune=st.booleans())
    def optimize(self, which, prune):
        model = self.one(which)
        model.repo.optimize(prune=prune)
        assert model.repo.optimize(prune=prune) == []
        if prune:
            model.own = set(model.history)
        model.feed()

    @rule(which=pick)
    def delete(self, which):
        if len(self.models) > 1:
            self.models.pop(which % len(self.models)).repo.delete()

    @invariant()
    def members_are_complete_replicas_agree_and_nothing_leaks(self):
        for number, model in enumerate(self.models):
            info, replicas = model.repo.info(), model.repo.settle()
            assert (info["visibility"], info["network"] and info["network"]["role"]) == (
                model.visibility,
                model.role,
            )
            assert len({(r["checksum"], r["pool"] and r["pool"]["checksum"]) for r in replicas}) == 1
            directories = [self.cluster.node(r["storage"]).data_dir / r["relative_path"] for r in replicas]
            assert len({frozenset(p.name for p in path.glob("objects/pack/*")) for path in directories}) == 1

            # Each step looks inside another replica. What is on its disk is all that a client can ask it for.
            directory = directories[(number + len(self.commits)) % len(directories)]
            git(directory, "fsck", "--no-dangling")
            refs = parse_refs(git(directory, "for-each-ref", "--format=%(objectname) %(refname)"))
            assert list(refs.values()) == model.history[-1:]
            stored = git(directory, "cat-file", "--batch-all-objects", "--batch-check=%(objectname)").split()
            readable = set(stored) & set(self.commits)
            assert set(model.history) <= readable <= model.may_read
            assert len(stored) == 3 * len(readable), "a tree or a blob is there without its commit"

    def teardown(self):
        for model in self.models:
            if hidden := [commit for commit in self.commits if commit not in model.may_read]:
                assert not model.repo.can_fetch(hidden[-1])
            model.repo.delete()


@pytest.mark.timeout(3600)
def test_any_history_of_a_network_keeps_its_promises(cluster, work):
    run_state_machine_as_test(
        lambda: Networks(cluster, work),
        settings=settings(
            max_examples=int(os.environ.get("MILLPOND_MODEL_EXAMPLES", 8)),
            stateful_step_count=25,
            derandomize=True,
            database=None,
            deadline=None,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        ),
    )
