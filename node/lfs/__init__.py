"""Git LFS: uploads, downloads and locks, and the indexes that say which objects a repository can read."""
