"""Stage 1: signals, and the diagram that wiring them builds."""
