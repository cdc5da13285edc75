"""Git's smart HTTP protocol, relayed to the nodes."""
