"""Internal: which rows are independent, and all that follows from it."""

__all__: list[str] = []
