"""The net that every stage works on, the operations that passes add to it, and its definition."""
