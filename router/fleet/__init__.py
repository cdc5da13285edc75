"""The nodes as a router sees them: their health, where new repositories go, and failover."""
