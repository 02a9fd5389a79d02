"""The kernels of feedback loops."""
