"""Design mathematics of the modulated banks."""

__all__: list[str] = []
