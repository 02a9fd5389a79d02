"""A wired graph as a filter bank: its two halves, their filters and its coding gain."""
