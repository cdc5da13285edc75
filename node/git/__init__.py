"""Running git, and reading what it makes."""
