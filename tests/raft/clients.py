"""Clients that send requests to simulated leaders, repeat those with no answer, and remember the answers."""

import itertools
from dataclasses import dataclass
from functools import partial

from millpond.cluster.state.codec import encode_entry
from millpond.cluster.state.entries import Command, Entry, RequestResult, Stage
from tests.raft.commands import KINDS, Commands


@dataclass(frozen=True)
class Request:
    id: str
    kind: str
    command: Command


class Clients:
    def __init__(self, world):
        self.world = world
        self.commands = Commands(world.random)
        self.unanswered = {}
        self.acknowledged = {}
        self._serials = itertools.count(1)

    def send(self, host, kind=None):
        """A new request if `kind` is given, and otherwise perhaps a repeat. The host has yet to step."""
        random, serial = self.world.random, next(self._serials)
        if kind is None and self.unanswered and random.random() < 0.25:
            request = random.choice(list(self.unanswered.values()))
            if random.random() < 0.5:
                request = Request(request.id, request.kind, self._build(request.kind, host))
        else:
            kind = kind or random.choice(KINDS)
            request = Request(f"q{serial}", kind, self._build(kind, host))
        term = host.log.term
        staged = request.kind != "create" and random.random() < 0.3
        # Clocks differ, so that a result made afresh does not pass for the first one.
        at = int(self.world.now) + random.randrange(60)
        floor = max(0, serial - random.choice([2, 20, 20]))
        stage = Stage(term, max(0, serial - random.randrange(5))) if staged else None
        data = encode_entry(Entry(at, floor, request.command, request.id, stage))
        index = host.member.propose(data, term)
        self.unanswered[request.id] = request
        host.waiting[index, term] = partial(self._answer, request.id, index, data)
        return request.id

    def check_nothing_is_lost(self, host):
        for request_id, result in self.acknowledged.items():
            assert host.machine.live.results.get(request_id) == result, "lost an acknowledged request"

    def _build(self, kind, host):
        return self.commands.build(kind, host.machine.live)

    def _answer(self, request_id, index, data, outcome):
        assert self.world.referee.entries[index].command == data, "acknowledged but not committed"
        if isinstance(outcome.decision, RequestResult):
            assert self.acknowledged.setdefault(request_id, outcome.decision) == outcome.decision, (
                "two answers"
            )
            # An answer can be lost on its way to the client.
            if self.world.random.random() < 0.8:
                self.unanswered.pop(request_id, None)
