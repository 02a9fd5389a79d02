"""Design mathematics of the resonators banks."""

__all__: list[str] = []
