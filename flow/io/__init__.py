"""Reading users' files."""

from flow.io._taps import read_taps

__all__ = ["read_taps"]
