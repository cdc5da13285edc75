"""What the admin API and the Git endpoints share of HTTP."""
