"""Filter and window design for the multirate banks."""
