"""Compiling and caching machine code, the step loop that calls it, and the kernels of users."""
