"""Synthesis derived from any FIR analysis graph."""

__all__: list[str] = []
