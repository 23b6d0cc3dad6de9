"""Internal: tables, plots and the file format."""

__all__: list[str] = []
