"""Git's wire formats and naming rules."""
