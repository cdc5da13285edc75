"""Decides which storage set a repository goes to, and plans moves between sets."""
