"""The graph of someone else's linear, periodic code, found by probing it."""
