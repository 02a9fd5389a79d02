"""Loops over wide vectors, such as an adaptive filter's."""
