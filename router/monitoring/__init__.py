"""Reports on the cluster and its repositories: health, descriptions, metrics and probes."""
