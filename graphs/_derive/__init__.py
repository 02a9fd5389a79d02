"""Deriving a synthesis bank from an analysis graph."""

from graphs._derive.synthesis import derive_synthesis

__all__ = ["derive_synthesis"]
