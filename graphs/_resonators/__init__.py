"""Banks of resonators at arbitrary frequencies, inside one feedback loop."""
