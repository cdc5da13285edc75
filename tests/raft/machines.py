"""What a simulated member applies its log to. A `state` is a value that later entries leave alone."""

import hashlib

from millpond.cluster.state import codec
from millpond.cluster.state.decisions import Undecided
from millpond.cluster.state.entries import RequestResult
from millpond.cluster.state.machine import Applied, State


class HashMachine:
    """Takes any bytes as a command."""

    def __init__(self, snapshot=None):
        self.state = snapshot or b""

    def apply(self, entry):
        # Long enough to need several windows as a snapshot, and dependent on the whole history.
        self.state = hashlib.shake_128(self.state + repr(entry).encode()).digest(1500)

    @staticmethod
    def encode(state):
        return state


class RealMachine:
    encode = staticmethod(codec.encode_snapshot)

    def __init__(self, snapshot=None):
        self.live = State(None if snapshot is None else codec.decode_snapshot(snapshot))
        self.live.repositories.validate()
        self.state = self.live.snapshot()

    def apply(self, entry):
        if entry.command is None:
            self.live.begin_term(entry.term)
            outcome = Applied(Undecided("no_request"))
        else:
            outcome = self.live.apply(entry.term, codec.decode_entry(entry.command))
        self.state = self.live.snapshot()
        return outcome


class AuditedMachine(RealMachine):
    """The referee's. Every member must equal it at each index, so these checks need to run only here."""

    def __init__(self):
        super().__init__()
        self.first_results = {}
        self.repeats = 0
        self.effective = []

    def apply(self, entry):
        before = self.state
        outcome = super().apply(entry)
        self.live.repositories.validate()
        if entry.command is None:
            return outcome
        request = codec.decode_entry(entry.command)
        changed = (before.records, before.moves) != (self.state.records, self.state.moves)
        if first := self.first_results.get(request.request_id):
            assert not changed, "a request took effect twice"
            assert outcome == Applied(first), "a repeat did not get its first result"
            self.repeats += 1
        elif isinstance(outcome.decision, RequestResult):
            self.first_results[request.request_id] = outcome.decision
        if changed:
            assert isinstance(outcome.decision, RequestResult), "a request took effect with no result"
            assert outcome.decision.error is None, "a refused request took effect"
            command = request.command
            self.effective.append(getattr(command, "step", command.__struct_config__.tag))
        return outcome
