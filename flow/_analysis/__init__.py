"""What a graph does, worked out from the graph itself."""
