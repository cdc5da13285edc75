"""Git's fetches and pushes, relayed to the nodes for any transport. Start at service.py."""
