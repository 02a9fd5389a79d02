"""Rewrites: each takes a graph and returns a new one."""

__all__: list[str] = []
