"""Sizes past which a graph is refused at once rather than left to exhaust the machine."""

MAX_BLOCKS = 1_000_000
MAX_NESTING = 2_000
MAX_PERIOD = 1 << 40
"""Most ticks of the common clock in one period of all the rates."""
MAX_BUFFER_BYTES = 1 << 31
MAX_CHANNELS = 1 << 16
MAX_INFERRED_CHANNELS = 256
