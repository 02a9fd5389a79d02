"""What finite words do to a graph: sensitivity to coefficients, and round-off noise."""
