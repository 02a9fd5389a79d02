"""The kernels of filters, matrices, oscillators and interpolation, computed as direct sums."""
