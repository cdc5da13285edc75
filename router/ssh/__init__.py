"""Git over SSH, on the same Git path as HTTP."""
