"""A package, so that its clusters stop when its last test ends."""
