"""Rate changers, two-channel and N-channel banks, DFT banks and wavelets."""
