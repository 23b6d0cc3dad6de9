"""Internal: one penalized or restricted problem at one level."""

__all__: list[str] = []
