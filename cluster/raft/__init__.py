"""Raft, by pysyncobj, with the guards that make it safe."""
