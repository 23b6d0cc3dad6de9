"""Internal: paths, criteria and the search over supports."""

__all__: list[str] = []
