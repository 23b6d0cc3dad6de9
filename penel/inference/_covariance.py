"""Covariances of the selected coefficients, given the selected model."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from penel._exceptions import PenelError
from penel._linalg import gram, nonzero, solve
from penel._parallel import Purpose, Workers, stream
from penel._typing import Array
from penel.equations._base import Equations
from penel.equations._leverage import LEAST_REMAINDER
from penel.inference._estimator import Estimator, RootEstimator
from penel.inference._truncated import satterthwaite_df


@dataclass(frozen=True)
class Covariance:
    """The matrix, and the degrees of freedom of the t distribution that goes with it.

    If it is from refits: how many ``failed``, and whether they were ``perturbed``.
    """

    matrix: Array
    failed: int = 0
    perturbed: bool = False
    df: float = np.inf
    #: The degrees of freedom of each variance, where it is a sum over the units.
    column_df: Array | None = None


@dataclass(frozen=True)
class Resampling:
    """How many refits to draw, and how."""

    draws: int
    seed: int
    workers: Workers


def sandwich(estimator: Estimator, resampling: Resampling) -> Covariance:
    """The sandwich. Step functions have no slope, so their root is perturbed instead.

    Each refit then solves U = sum G_i g_i for normal G_i (Johnson, Lin and Zeng 2008, equation 4).
    """
    if estimator.equations.traits.smooth:
        return _from_moves(estimator.moves_in_blocks(leverage=False))
    root = RootEstimator(estimator.equations, estimator.beta, estimator.shrinkage)
    g = root.equations.values(root.beta)
    refit = partial(_perturb, root, g - g.mean(axis=0), resampling.seed)
    return Covariance(*_spread(refit, len(root.beta), resampling), perturbed=True)


def jackknife(estimator: Estimator) -> Covariance:
    """The sandwich of one-step leave-one-out moves: HC3 (MacKinnon and White 1985) for a GLM."""
    return _from_moves(estimator.moves_in_blocks(leverage=True))


def half_jackknife(estimator: Estimator) -> Covariance:
    """HC2: the root of each leverage correction; for clusters, Bell and McCaffrey's (2002)."""
    equations, beta = estimator.equations, estimator.beta
    moves, freq = estimator.moves(leverage=False), equations.freq
    is_root = isinstance(estimator, RootEstimator) and estimator.shrinkage is None
    if is_root and equations.n_rows > equations.nobs and equations.traits.smooth:
        pull = solve(equations.bread(beta), np.eye(len(beta)))
        slopes = equations.unit_slopes(beta, np.sqrt(freq @ moves**2))
        remainders = np.eye(len(beta)) + pull @ np.stack(list(slopes), axis=2)
        values, vectors = np.linalg.eig(remainders)
        roots = np.where(values.real > LEAST_REMAINDER, values, 1.0)[:, :, None] ** -0.5
        moves = (vectors @ (roots * np.linalg.solve(vectors, moves[:, :, None])))[:, :, 0].real
    else:  # a row's leverage only stretches its move
        lengths = [np.linalg.norm(m, axis=1) for m in (estimator.moves(leverage=True), moves)]
        moves = moves * np.sqrt(lengths[0] / nonzero(lengths[1]))[:, None]
    return _from_moves([(moves, freq)])


def _from_moves(blocks: Iterable[tuple[Array, Array]]) -> Covariance:
    """The sum of squares and products of the moves, given in blocks with their frequencies."""
    sums = [
        (gram(moves, moves, freq), freq @ np.square(moves**2), freq.sum()) for moves, freq in blocks
    ]
    matrix, fourth_powers, nobs = (np.sum(terms, axis=0) for terms in zip(*sums, strict=True))
    return Covariance(matrix, column_df=satterthwaite_df(matrix.diagonal(), fourth_powers, nobs))


def bootstrap(estimator: Estimator, resampling: Resampling) -> Covariance:
    """The covariance over refits on samples of the independent units."""
    refit = partial(_resample, estimator, resampling.seed)
    return Covariance(*_spread(refit, len(estimator.beta), resampling))


def model_based(estimator: Estimator, own: Equations) -> Covariance:
    """The covariance that trusts the working model, or with none, every spare equation.

    ``own`` has one equation a parameter.
    """
    cov = own.model_covariance(estimator.beta)
    if cov is None and estimator.equations.n_equations > len(estimator.beta):
        cov = solve(estimator.equations.precision(estimator.beta), np.eye(len(estimator.beta)))
    if cov is None:
        raise PenelError(
            'cov_type="model" needs a working likelihood or variance, and this model or method '
            'has none. Use "jackknife", "sandwich" or "bootstrap".'
        )
    shrink = solve(np.eye(len(cov)) + cov @ estimator.penalty_curvature(), np.eye(len(cov)))
    return Covariance(shrink @ cov @ shrink.T)


def _spread(
    refit: Callable[[int], Array | None], size: int, resampling: Resampling
) -> tuple[Array, int]:
    """The covariance of the refits that converge, and how many do not."""
    estimates = resampling.workers.map(refit, range(resampling.draws), "resampling")
    found = [beta for beta in estimates if beta is not None]
    failed = resampling.draws - len(found)
    if len(found) < 2 or not size:
        return np.full((size, size), np.nan), failed
    return np.cov(np.array(found), rowvar=False).reshape(size, size), failed


def _resample(estimator: Estimator, seed: int, draw: int) -> Array | None:
    rng = stream(seed, Purpose.BOOTSTRAP_COVARIANCE, draw)
    try:
        found = estimator.solve(estimator.equations.resample(rng))
    except PenelError:
        return None
    return found.beta if found.converged else None


def _perturb(root: RootEstimator, g: Array, seed: int, draw: int) -> Array | None:
    multipliers = stream(seed, Purpose.MULTIPLIERS, draw).standard_normal(len(g))
    found = root.solve(root.equations, multipliers @ g)
    return found.beta if found.converged else None
