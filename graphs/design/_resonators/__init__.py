"""Design of the resonator filter banks."""
