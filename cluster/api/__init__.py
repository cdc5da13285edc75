"""The types, headers and names of the public HTTP API, which the router and the client share."""
