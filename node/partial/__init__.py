"""Partial repositories, whose blobs stay at their origin until somebody asks for them."""
