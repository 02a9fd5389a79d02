"""Cosine-modulated, MPEG and non-uniform FFT banks."""

__all__: list[str] = []
