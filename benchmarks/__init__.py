"""Measurements, run by `make bench`. They borrow the tests' clusters."""
