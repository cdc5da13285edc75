"""Git's smart HTTP transport. Another transport would be a folder beside this one."""
