"""The kernel of long filters, which convolves by FFT."""
