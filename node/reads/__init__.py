"""Serves refs and packs to Git clients, and metadata to routers and peers."""
