"""Design mathematics of the multirate banks."""

__all__: list[str] = []
