"""Plots of what a block, graph or bank does. Each takes `ax=` and `fs=` and returns the axes."""

from flow.plot._responses import group_delay, responses

__all__ = ["group_delay", "responses"]
