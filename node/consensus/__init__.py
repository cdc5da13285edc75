"""How requests use a storage set's Raft log: route checks, proposals and leadership transfer."""
