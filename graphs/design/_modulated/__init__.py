"""Designs for cosine-modulated, MPEG and non-uniform FFT banks."""
