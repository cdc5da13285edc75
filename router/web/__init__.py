"""What the admin API and the Git routes share of HTTP."""
