"""The kernels of Fourier and cosine transforms."""
