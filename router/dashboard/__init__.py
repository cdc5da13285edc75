"""The page at `/`, which shows the cluster through the admin API."""
