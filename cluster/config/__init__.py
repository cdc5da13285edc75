"""A daemon's settings: its TOML file, and the environment variables that override it."""
