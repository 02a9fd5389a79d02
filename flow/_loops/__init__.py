"""Code generated for feedback. It depends on structure alone; coefficients are its data."""
