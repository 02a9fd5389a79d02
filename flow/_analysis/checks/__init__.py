"""Verdicts and figures of merit: reconstruction, equivalence, frame bounds and named properties."""
