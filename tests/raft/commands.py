"""Commands as a leader would build them from the state that it has applied, however stale that is."""

import itertools

from millpond.cluster.state import entries as e
from millpond.cluster.state.records import File, Move, Pack, Repository

HEAD = b"refs/heads/main"
WEIGHTS = {
    "create": 2,
    "push": 5,
    "fork": 3,
    "join": 2,
    "leave": 1,
    "feed": 2,
    "repack": 1,
    "rewrite": 1,
    "configure": 2,
    "delete": 1,
    "move": 9,
}
KINDS = [kind for kind, weight in WEIGHTS.items() for _ in range(weight)]
NEXT_STEPS = {
    "frozen": ["hand_off", "hand_off", "abort"],
    "handed_off": ["release", "release", "reclaim"],
    "expected": ["arrive", "adopt", "adopt", "abandon"],
}
EFFECTS = {*WEIGHTS, "freeze", "expect", *itertools.chain(*NEXT_STEPS.values())} - {"move"}


class Commands:
    def __init__(self, random):
        self.random = random
        self._ids = itertools.count(1)
        self._epochs = itertools.count(2)
        self._placed = next(self._ids)
        """The next repository to be created. It can be asked to move before its set has heard of it."""
        self._moves = []

    def build(self, kind, state):
        random = self.random
        records = [record for record in state.repositories.records.values() if not record.is_pool]
        if kind == "create" or not records:
            new, self._placed = self._placed, next(self._ids)
            object_format = "sha256" if random.random() < 0.1 else "sha1"
            return e.CreateRepository(new, f"r/{new}", self._visibility(), HEAD, object_format)
        suited = [
            r for r in records if r.network and (kind == "leave" or (r.contributes_to_pool and r.packs))
        ]
        record = random.choice(suited if suited and kind in ("leave", "feed") else records)
        checked = (record.pruned_at, record.configured_at)
        match kind:
            case "push":
                after = (random.randbytes(4), self._file(), self._pack())
                return e.Push(record.id, record.checksum, *checked, e.PushOutcome(), *after)
            case "fork":
                new, pool, visibility = next(self._ids), next(self._ids), self._visibility()
                packs = (self._pack(),) if (record.visibility, visibility) == ("private", "public") else None
                refs = (record.head, record.checksum, self._file())
                return e.ForkRepository(new, f"r/{new}", visibility, record.id, *checked, pool, *refs, packs)
            case "join":
                role = random.choice(["read-write", "read-only"])
                return e.JoinNetwork(record.id, random.choice(records).id, role, next(self._ids))
            case "leave":
                return e.LeaveNetwork(record.id, self._contents(record))
            case "feed":
                return e.AddToPool(record.id)
            case "repack":
                record = random.choice([record, state.repositories.pool_of(record) or record])
                replaced = tuple(pack.name for pack in record.packs if pack.kind == "added")
                return e.Repack(record.id, record.pruned_at, replaced, (self._pack(),))
            case "rewrite":
                return e.Rewrite(record.id, self._contents(record))
            case "configure":
                visibility = self._visibility()
                opens = (record.visibility, visibility) == ("private", "public")
                head = random.choice([None, b"refs/heads/next"])
                contents = self._contents(record) if opens else None
                return e.ConfigureRepository(record.id, record.checksum, None, head, visibility, contents)
            case "delete":
                return e.DeleteRepository(record.id)
            case "move":
                return self._move_step(state.moves, record)
        raise ValueError(kind)

    def _move_step(self, moves, record):
        random = self.random
        under_way = [each.move for each in (*moves.departures.values(), *moves.arrivals.values())]
        if under_way and random.random() < 0.85:
            move = random.choice(under_way)
            step = random.choice(NEXT_STEPS[moves.phase(move)])
            if step == "arrive" or (step == "adopt" and not moves.arrivals[move.epoch].incoming):
                arriving = Repository(move.repository_id, "r/moved", "sha1", "public", HEAD)
                return e.Arrive(move, (e.Incoming(arriving, self._file()),))
            return e.MoveStep(move, step)
        if self._moves and random.random() < 0.3:
            # A mover that has been replaced may still send its steps.
            move = random.choice(self._moves[-2:])
            steps = ["freeze", "abort"] if move.source_set == 1 else ["expect", "abandon"]
            return e.MoveStep(move, random.choice(steps))
        if random.random() < 0.5:
            subject = random.choice([record.id, record.id, self._placed])
            move, step = Move(next(self._epochs), subject, 1, 2), "freeze"
        else:
            move, step = Move(next(self._epochs), next(self._ids), 2, 1), "expect"
        self._moves.append(move)
        return e.MoveStep(move, step)

    def _visibility(self):
        return self.random.choice(["public", "public", "private"])

    def _file(self):
        return File(self.random.randbytes(3).hex(), 100)

    def _pack(self, **fields):
        return Pack(self.random.randbytes(4).hex(), 3, 0, self._file(), self._file(), **fields)

    def _contents(self, record):
        return e.Contents(record.generation, (self._pack(kind="base", bitmap=self._file()),), self._file())
