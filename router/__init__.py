"""The daemon that clients talk to: authentication, routing, placement and the admin API."""
