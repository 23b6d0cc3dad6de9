"""A spike-and-slab Gibbs sampler on a quadratic (George and McCulloch 1993).

The log-likelihood is ``linear_term @ b - b @ precision @ b / 2``. Each term's own block of the
precision is the identity, so coefficients are in standard errors. A term is zero, or drawn from a
t slab. The slab's width and the share of terms in it are learnt.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from penel._compile import compiled
from penel._typing import Array

#: Tails a little heavier than the normal's keep a huge effect from being shrunk with the rest.
_SLAB_DF = 20.0
#: A narrower slab could not be told from the spike, and inclusion would mean nothing.
_NARROWEST = 1.0
#: Effects of more than this many standard errors are taken to be rare.
_LARGE_EFFECT = 3.0
_BURN_IN = 0.1  # the share of sweeps that is discarded
_KEPT_DRAWS = 400  # enough for a standard deviation to 4%
#: Up to this many coefficients, drawing them jointly costs about as much as a sweep.
_CHEAP_JOINT_DRAW = 30


class Posterior(NamedTuple):
    """The coefficients' ``mean``, each term's ``inclusion`` probability, and some ``draws``.

    ``misfit`` is the mean of minus twice the log-likelihood.
    """

    mean: Array
    inclusion: Array
    draws: Array
    misfit: float


def sample(
    precision: Array,
    linear_term: Array,
    starts: Array,
    start: Array,
    nobs: float,
    candidates: int,
    sweeps: int,
    rng: np.random.Generator,
) -> Posterior:
    """Term g has the coefficients ``starts[g]:starts[g + 1]``; the chain begins at ``start``.

    There are more ``candidates`` than terms if some were screened out, and so count as zero.
    """
    widest = max(nobs, 4 * float(np.max(linear_term**2)), 2 * _NARROWEST)
    matrix = np.ascontiguousarray(precision)
    return Posterior(
        *_chain(matrix, linear_term, starts, start.copy(), widest, candidates, sweeps, rng)
    )


@compiled()
def _chain(
    precision: Array,
    linear_term: Array,
    starts: Array,
    beta: Array,
    widest: float,
    candidates: int,
    sweeps: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array, float]:
    """Means and probabilities are averaged from their conditional values, which vary less."""
    n_terms, size, burn_in = len(starts) - 1, len(linear_term), int(_BURN_IN * sweeps)
    kept = min(_KEPT_DRAWS, sweeps - burn_in)
    mean, inclusion, draws = np.zeros(size), np.zeros(n_terms), np.zeros((kept, size))
    active, variances, slope = np.zeros(n_terms, np.bool_), np.zeros(n_terms), linear_term.copy()
    for j in range(size):
        value, beta[j] = beta[j], 0.0
        _move(precision, beta, slope, j, value)
    for g in range(n_terms):
        active[g] = beta[starts[g]] != 0
    slab, misfit = np.sqrt(_NARROWEST * widest), 0.0
    for sweep in range(sweeps):
        count = active.sum()
        rate = rng.beta(1.0 + count, _rarity(slab) + candidates - count)
        weight = 1 / (sweeps - burn_in) if sweep >= burn_in else 0.0
        inverses = 0.0
        for g in range(n_terms):
            first, last = starts[g], starts[g + 1]
            width, evidence, squares = last - first, 0.0, 0.0
            for j in range(first, last):
                evidence += (slope[j] + beta[j]) ** 2
                squares += beta[j] ** 2
            shape = (_SLAB_DF + width * active[g]) / 2
            spread = (_SLAB_DF * slab + width * squares) / (2 * rng.standard_gamma(shape))
            variances[g] = spread / width  # a factor explains no more than a number, a priori
            shrink = variances[g] / (1 + variances[g])
            log_factor = (shrink * evidence - width * np.log1p(variances[g])) / 2
            chance = rate / (rate + (1 - rate) * np.exp(-log_factor))
            active[g] = rng.random() < chance
            inclusion[g] += weight * chance
            inverses += active[g] / spread
            for j in range(first, last):
                centre = shrink * (slope[j] + beta[j])
                mean[j] += weight * chance * centre
                value = centre + np.sqrt(shrink) * rng.standard_normal() if active[g] else 0.0
                _move(precision, beta, slope, j, value)
        count = active.sum()
        if count:  # the prior is uniform in the logarithm, between the bounds
            proposed = 2 * rng.standard_gamma(count * _SLAB_DF / 2) / (_SLAB_DF * inverses)
        else:
            proposed = _NARROWEST * (widest / _NARROWEST) ** rng.random()
        old, new = _rarity(slab), _rarity(proposed)
        if _NARROWEST < proposed < widest and rng.random() < new / old * (1 - rate) ** (new - old):
            slab = proposed
        if sweep % (1 + (count // _CHEAP_JOINT_DRAW) ** 2) == 0:
            _draw_jointly(precision, beta, slope, starts, active, variances, rng)
        if sweep >= burn_in:
            misfit -= weight * (beta * (linear_term + slope)).sum()
            draws[(sweep - burn_in) * kept // (sweeps - burn_in)] = beta
    return mean, inclusion, draws, misfit


@compiled()
def _rarity(slab: float) -> float:
    """The prior share of terms in the slab is Beta(1, rarity): small effects may be common."""
    return 1 + slab / _LARGE_EFFECT**2


@compiled()
def _move(precision: Array, beta: Array, slope: Array, j: int, value: float) -> None:
    """Set one coefficient, keeping ``slope`` equal to ``linear_term - precision @ beta``."""
    step = value - beta[j]
    if step != 0:
        beta[j] = value
        for k in range(len(slope)):
            slope[k] -= step * precision[j, k]


@compiled()
def _draw_jointly(
    precision: Array,
    beta: Array,
    slope: Array,
    starts: Array,
    active: Array,
    variances: Array,
    rng: np.random.Generator,
) -> None:
    """Redraw the active terms together, without which correlated ones would hardly move."""
    columns, ridge, size = np.zeros(len(beta), np.int64), np.zeros(len(beta)), 0
    for g in range(len(active)):
        for j in range(starts[g], starts[g + 1] if active[g] else 0):
            columns[size], ridge[size] = j, 1 / variances[g]
            size += 1
    lower, step = np.zeros((size, size)), np.zeros(size)
    for a in range(size):  # Cholesky's factor, and the forward substitution
        step[a] = slope[columns[a]] - ridge[a] * beta[columns[a]]
        for b in range(a + 1):
            left = precision[columns[a], columns[b]] + ridge[a] * (a == b)
            for k in range(b):
                left -= lower[a, k] * lower[b, k]
            lower[a, b] = np.sqrt(max(left, ridge[a])) if a == b else left / lower[b, b]
            step[a] -= lower[a, b] * step[b] * (b < a)
        step[a] /= lower[a, a]
    for a in range(size - 1, -1, -1):
        step[a] += rng.standard_normal()
        for b in range(a + 1, size):
            step[a] -= lower[b, a] * step[b]
        step[a] /= lower[a, a]
        _move(precision, beta, slope, columns[a], beta[columns[a]] + step[a])
