"""Builds docs/gallery.md and its pictures: `python -m tools.gallery`."""
