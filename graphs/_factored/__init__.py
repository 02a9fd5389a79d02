"""A given two-channel bank in lifting or lattice form."""
