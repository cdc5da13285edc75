"""Networks on their way between storage sets."""
