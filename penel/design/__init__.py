"""Internal: from a DataFrame and a formula to arrays, terms and new rows."""

__all__: list[str] = []
