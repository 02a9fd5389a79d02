"""The poles of feedback loops, and whether they are stable."""
