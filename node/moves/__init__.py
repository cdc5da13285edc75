"""Moving networks between storage sets, and reviving a set from one survivor."""
