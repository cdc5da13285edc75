"""The handlers of the admin API, one file for each group of endpoints. rest/ is their framework."""
