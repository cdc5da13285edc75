"""The Python client of the REST API. It loads no server code."""
