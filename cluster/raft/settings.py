"""How long a group waits, and how much it sends at a time."""

from dataclasses import dataclass

MIB = 1024 * 1024
MAX_COMMAND_BYTES = 4 * MIB


@dataclass(frozen=True)
class Timing:
    """All in seconds."""

    heartbeat: float = 0.2
    election_timeout: float = 1.5
    """The least silence from a leader that starts an election. The most is half as much again."""
    election_retry: float = 0.1
    """The wait while no leader is known. It doubles with each term that produces none."""
    quorum_timeout: float = 2.0
    """A leader that hears from no majority for this long, or `election_timeout` if longer, steps down."""
    disk_timeout: float = 10.0
    """A leader whose journal write takes this long steps down."""
    read_timeout: float = 2.0
    transfer_timeout: float = 1.0
    hint_delay: float = 0.01
    """The least time between two journal writes that bring only a new commit index."""

    @property
    def quiet_heartbeat(self) -> float:
        """The interval while every follower has the whole log, and it does not grow.

        A longer `election_timeout` does not raise it, since the followers may still have the default.
        """
        return max(self.heartbeat, min(self.election_timeout, Timing.election_timeout) / 3)


@dataclass(frozen=True)
class Limits:
    message_bytes: int = MIB
    """The size of a snapshot chunk, and of a batch of entries unless one entry alone is larger."""
    window_bytes: int = 4 * MIB
    """Sending to a follower pauses while this much is unacknowledged."""
    entries_per_step: int = 256
    """Applying a long backlog in one go would hold up the event loop."""
