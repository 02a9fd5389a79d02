"""Choose how each wire holds its numbers, so that results do not depend on the stream's precision."""
