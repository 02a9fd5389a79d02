"""Resonator banks."""

__all__: list[str] = []
