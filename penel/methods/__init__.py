"""Internal: the methods, and the fit that each returns."""

__all__: list[str] = []
