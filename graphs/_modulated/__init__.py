"""Cosine-modulated, MPEG and non-uniform FFT banks."""
