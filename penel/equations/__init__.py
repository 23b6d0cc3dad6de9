"""Internal: estimating functions g(beta) and their derivatives."""

__all__: list[str] = []
