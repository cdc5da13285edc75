"""A plain model of what repositories, pools and families store. It does no I/O."""

from dataclasses import dataclass, field


@dataclass(eq=False)
class Pool:
    objects: set
    blocked: set


@dataclass(eq=False)
class Model:
    """The repository can read exactly `own` and its pool's objects.

    Housekeeping may drop from `own` what the pool has too. Nothing else goes unless a rule says so.
    """

    repo: object
    visibility: str
    refs: dict = field(default_factory=dict)
    own: set = field(default_factory=set)
    blocked: set = field(default_factory=set)
    pool: Pool | None = None
    role: str | None = None
    family: object = None
    large_copy: object = None
    """The same value in all that got the large blob from each other by forking, and so store it once."""

    @property
    def pooled(self):
        return self.pool.objects if self.pool else set()

    @property
    def readable(self):
        return self.own | self.pooled

    @property
    def blocked_in_network(self):
        return (self.pool or self).blocked

    def feed(self):
        if (self.visibility, self.role) == ("public", "read-write"):
            self.pool.objects |= self.own
            self.own = set()

    def found_network(self):
        if self.pool is None and self.visibility == "public":
            self.pool, self.role = Pool(set(), set(self.blocked)), "read-write"
            self.feed()

    def go_alone(self, objects):
        """It keeps what its refs and its own objects need."""
        self.own = objects.reach([*self.own, *self.refs.values()])
        self.pool = self.role = self.family = self.large_copy = None

    def is_related_to(self, other):
        return bool((self.pool and self.pool is other.pool) or (self.family and self.family is other.family))


def relatives(model, models):
    """Itself, and all that networks and families connect it to."""
    found = [model]
    for each in found:
        found += [other for other in models if other not in found and each.is_related_to(other)]
    return [each for each in models if each in found]


def live_in(models, objects):
    return objects.reach(tip for model in models for tip in model.refs.values())


def purge(models, oid, objects):
    """Removes and returns the object, its parts that no ref reaches, and all that leads to any of those."""
    stored = set().union(*(model.readable for model in models))
    inside = objects.parts(oid) - live_in(models, objects) if oid in stored else set()
    doomed = {each for each in stored if objects.reach([each]) & inside}
    for model in models:
        model.own -= doomed
        model.blocked.add(oid)
        if model.pool:
            model.pool.objects -= doomed
            model.pool.blocked.add(oid)
    return doomed
