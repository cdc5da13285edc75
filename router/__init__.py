"""The front door: authentication, routing, placement and the admin API."""
