"""Deriving a synthesis bank from an analysis graph."""
