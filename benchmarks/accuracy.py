"""The default fit's error beside abess's, when many moderate effects are true."""

from __future__ import annotations

import numpy as np

import penel
from benchmarks._timing import report

#: Rows, independent columns, and how many coefficients are plus or minus one half.
DESIGNS = ((150, 60, 3), (150, 60, 15), (150, 60, 25))


def run(reps: int) -> None:
    """Print the mean of the coefficients' summed squared errors, with its Monte Carlo error."""
    import abess

    for n, p, true in DESIGNS:
        rng, errors = np.random.default_rng([n, p, true]), np.empty((reps, 2))
        for replicate in range(reps):
            x, beta = rng.standard_normal((n, p)), np.zeros(p)
            beta[rng.choice(p, true, replace=False)] = rng.choice([-0.5, 0.5], true)
            y = x @ beta + rng.standard_normal(n)
            ours = penel.OLS(y, np.column_stack([np.ones(n), x])).fit().params.to_numpy()[1:]
            theirs = abess.LinearRegression().fit(x, y).coef_
            errors[replicate] = ((np.array([ours, theirs]) - beta) ** 2).sum(axis=1)
        means, spreads = errors.mean(axis=0), errors.std(axis=0, ddof=1) / reps**0.5
        cells = [f"{mean:.3f} ({spread:.3f})" for mean, spread in zip(means, spreads, strict=True)]
        report(f"Squared error, fit() / abess, {n} x {p}, {true} true", " / ".join(cells))
