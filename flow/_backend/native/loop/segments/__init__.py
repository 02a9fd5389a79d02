"""A small linear recursion, run on several segments of time at once."""
