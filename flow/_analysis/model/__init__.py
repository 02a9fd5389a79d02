"""A graph as the analyses see it: from one input to some wires, as a sparse system or as code to probe."""
