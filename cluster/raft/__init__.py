"""A replicated log for one storage set: pysyncobj, made durable, authenticated and linearizable."""

from millpond.cluster.raft.group import Group, Machine
from millpond.cluster.raft.log import Diverged
from millpond.cluster.raft.peers import Peers
from millpond.cluster.raft.settings import MAX_COMMAND_BYTES, Timing

__all__ = ["MAX_COMMAND_BYTES", "Diverged", "Group", "Machine", "Peers", "Timing"]
