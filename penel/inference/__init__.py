"""Internal: covariances, tests and intervals."""

__all__: list[str] = []
