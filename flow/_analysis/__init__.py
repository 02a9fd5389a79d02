"""Verification and analysis of a checked graph."""

__all__: list[str] = []
