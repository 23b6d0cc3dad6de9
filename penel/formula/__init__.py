"""Models from formulas; see ``penel.formula.api``."""

__all__: list[str] = []
