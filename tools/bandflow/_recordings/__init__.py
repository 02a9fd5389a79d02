"""Recordings in files and pipes, read and written a chunk at a time. See docs/command-line.md."""

from bandflow._recordings.base import Layout, Source
from bandflow._recordings.reading import open_source
from bandflow._recordings.writing import Outputs

__all__ = ["Layout", "Outputs", "Source", "open_source"]
