"""Rate changers, two-channel, N-channel, DFT and wavelet banks."""

__all__: list[str] = []
