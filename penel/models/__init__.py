"""Internal: the model classes, which ``penel`` exports."""

__all__: list[str] = []
