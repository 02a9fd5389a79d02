"""Back ends turn operations into code, each with one table from the one to the other."""
