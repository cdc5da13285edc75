"""The checks of `millpond doctor`."""
