"""The headers that let clients and routers work through a reverse proxy."""

SENT_PATH = "X-Millpond-Path"
"""On a request: its path from `/api/v1` on, escaped as the client sent it."""

PUBLIC_URL = "X-Millpond-Public-Url"
"""On a response: the router's `public_url`."""
