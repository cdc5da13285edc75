"""The headers by which clients and routers understand each other through a proxy."""

SENT_PATH = "X-Millpond-Path"
"""Of a request: its path from `/api/v1` on, escaped as the client sent it."""

PUBLIC_URL = "X-Millpond-Public-Url"
"""Of an answer: the router's `public_url`."""
