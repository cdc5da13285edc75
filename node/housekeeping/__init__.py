"""Repacking, pruning and contributing to pools. The leader does the work once, for all replicas."""
