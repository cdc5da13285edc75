"""Creating, forking, changing and deleting repositories: work that spans the catalog and a log."""
