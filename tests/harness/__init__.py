"""Real clusters and stock git, for tests."""
