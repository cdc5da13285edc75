"""The framework of the admin API: endpoint declarations, authorization, JSON and OpenAPI."""
