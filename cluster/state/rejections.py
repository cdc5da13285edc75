"""The words by which a refused push's kind is told.

A verdict keeps only what git would show, and is stored. So whoever words a refusal and whoever reads one
share these, and they must stay as they are for as long as an older node may have written a verdict.
"""

STALE = "; fetch first"
"""Ends the reason for a ref that is not at its old value."""
NO_TIP = " is neither in the push nor in the repository"
"""Ends the reason for a ref whose new object is missing."""
NO_LINK = "the pack needs an object that is neither in it nor in the repository"
OVER_QUOTA = "the push would take "
OVERSIZED = "the pack has an object of "
"""These three begin the reason for a pack."""
