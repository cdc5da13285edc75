"""The nodes as a router sees them: their health, their versions, and failover between them."""
