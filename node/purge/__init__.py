"""Removes named objects from related repositories, and then from every other file of a node."""
