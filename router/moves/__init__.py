"""Moving networks between storage sets, and deciding when to."""
