"""The kernels of memoryless operations, and the elementary functions that they are made of."""
