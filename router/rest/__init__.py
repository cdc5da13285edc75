"""The framework of the REST API: endpoint declarations, authorization, JSON and OpenAPI."""
