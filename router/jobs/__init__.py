"""Long work, recorded in the catalog so that any router can finish it."""
