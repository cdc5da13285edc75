"""The node's part in taking a backup. A restore arrives through intake/."""
