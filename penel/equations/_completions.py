"""The E-step: each incomplete row stands as a weighted set of completed rows."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from penel._linalg import inverse_root, solve_symmetric
from penel._typing import Array
from penel.equations._chain import Chain

_MOST_NODES = 256  # per row, before enumeration and quadrature give way to sampling


@dataclass
class Completions:
    """Completed rows ``v``, in runs by ``owner``; an integral is sum sign * exp(base) * f(v)."""

    v: Array
    owner: Array
    base: Array
    sign: Array

    def posterior(self, chain: Chain, theta: Array) -> tuple[Array, float]:
        """Each completion's weight given its row, and the observed log-likelihood."""
        log = chain.log_density(theta, self.v) + self.base
        opens = np.diff(self.owner, prepend=-1) != 0
        starts, run = np.flatnonzero(opens), np.cumsum(opens) - 1
        largest = np.maximum.reduceat(log, starts)
        weights = self.sign * np.exp(log - largest[run])
        mass = np.add.reduceat(weights, starts)
        return weights / mass[run], float((largest + np.log(mass)).sum())

    def average(self, weights: Array, values: Array, rows: int, part: slice = slice(None)) -> Array:
        """The weighted sum of ``values`` (one for each completion in ``part``) by original row."""
        owner = self.owner[part]
        index = (owner, np.arange(len(owner)))
        return sparse.csr_matrix((weights[part], index), shape=(rows, len(owner))) @ values


class Completer:
    """Builds the completions of ``data``, whose missing cells are NaN, pattern by pattern.

    Binary values are enumerated. Continuous ones are placed around the normal distribution that
    the chain's linear links give them. If no logistic link reads them that is their exact
    distribution, and a few points carry its moments. Otherwise the points are Gauss-Hermite
    nodes. A row that would need too many gets ``draws`` importance samples instead.
    """

    def __init__(self, data: Array, chain: Chain, draws: int) -> None:
        self.data, self.draws = np.nan_to_num(data), draws
        missing = np.isnan(data)
        binary = np.zeros(data.shape[1], dtype=bool)
        binary[[link.column for link in chain.links if link.binary]] = True
        masks, which = np.unique(missing, axis=0, return_inverse=True)
        self.patterns = [
            (np.flatnonzero(which.ravel() == k), *map(np.flatnonzero, (m & binary, m & ~binary)))
            for k, m in enumerate(masks)
        ]
        vague = missing.any(axis=0) & ~binary
        read = any(link.binary and vague[link.inputs].any() for link in chain.links)
        self.exact = not read and all(2 ** len(b) <= _MOST_NODES for _, b, _ in self.patterns)
        self.sampled_rows = sum(
            len(rows)
            for rows, binaries, reals in self.patterns
            if not self.exact and not _nodes_per_axis(len(binaries), len(reals))
        )

    def complete(
        self,
        chain: Chain,
        theta: Array,
        *,
        degree: int = 3,
        guess: Array | None = None,
        rng: np.random.Generator | None = None,
    ) -> Completions:
        """The completions at ``theta``.

        Exact rules integrate polynomials up to ``degree`` (3 or 5). Sampling needs ``rng``, and
        ``guess``, the data with each missing cell at its expected value.
        """
        linear = [not link.binary for link in chain.links]
        forms = chain.linear_forms(theta, self.data.shape[1])[linear]
        parts = []
        for rows, binaries, reals in self.patterns:
            per_axis = _nodes_per_axis(len(binaries), len(reals))
            if self.exact or per_axis:
                bits, points, rule = _grid(
                    len(binaries), len(reals), 0 if self.exact else per_axis, degree
                )
            else:
                assert guess is not None and rng is not None
                bits, points, rule = _sample(guess[rows][:, binaries], len(reals), self.draws, rng)
            v = np.repeat(self.data[rows, None], rule.shape[-1], axis=1)
            v[:, :, binaries] = bits
            base = np.log(np.abs(rule)) + (points**2 + np.log(2 * np.pi)).sum(axis=-1) / 2
            if len(reals):
                precision = forms[:, reals].T @ forms[:, reals]
                centre = -v @ solve_symmetric(precision, forms[:, reals].T @ forms).T
                factor = np.zeros(precision.shape)
                root = inverse_root(precision)
                factor[: len(root)] = root
                v[:, :, reals] = centre + points @ factor
                base = base + np.linalg.slogdet(factor)[1]
            base, sign = (np.broadcast_to(a, v.shape[:2]).ravel() for a in (base, np.sign(rule)))
            parts.append((v.reshape(-1, v.shape[2]), np.repeat(rows, v.shape[1]), base, sign))
        return Completions(*(np.concatenate(part) for part in zip(*parts, strict=True)))


def _nodes_per_axis(binaries: int, reals: int) -> int:
    """How fine a Gauss-Hermite grid a row can afford; zero if only too coarse a one."""
    room = _MOST_NODES / 2**binaries
    if not reals:
        return int(room >= 1)
    count = min(int(room ** (1 / reals) + 1e-9), 24 if reals == 1 else 12)
    return count if count >= 6 else 0


@functools.cache
def _grid(binaries: int, reals: int, per_axis: int, degree: int) -> tuple[Array, Array, Array]:
    """Every binary configuration crossed with a rule for the standard normal."""
    if per_axis:
        nodes, weights = special.roots_hermitenorm(per_axis)
        index = np.array(list(itertools.product(range(per_axis), repeat=reals)), dtype=int)
        points, rule = nodes[index], (weights / weights.sum())[index].prod(axis=1)
    else:
        points, rule = _symmetric_rule(reals, degree)
    bits = np.array(list(itertools.product((0.0, 1.0), repeat=binaries)))
    copies = len(bits)
    return np.repeat(bits, len(rule), axis=0), np.tile(points, (copies, 1)), np.tile(rule, copies)


def _symmetric_rule(m: int, degree: int) -> tuple[Array, Array]:
    """Points and weights with the moments of N(0, I_m) up to ``degree`` (Stroud 1971)."""
    if m == 0:
        return np.zeros((1, 0)), np.ones(1)
    axes = np.vstack([np.eye(m), -np.eye(m)])
    if degree == 3:
        return np.sqrt(m) * axes, np.full(2 * m, 1 / (2 * m))
    pairs = [axes[i] + axes[j] for i in range(2 * m) for j in range(i) if i - j != m]
    points = np.sqrt(3) * np.vstack([np.zeros(m), axes, *pairs])
    rule = np.repeat([1 + (m * m - 7 * m) / 18, (4 - m) / 18, 1 / 36], [1, 2 * m, len(pairs)])
    return points[rule != 0], rule[rule != 0]


def _sample(
    chances: Array, reals: int, draws: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Stratified binary draws, and normal draws in opposite pairs with an exact covariance."""
    rows, binaries = chances.shape
    half = max(draws // 2, 2 * reals)
    chances = np.clip(chances, 0.05, 0.95)[:, None]
    ranks = rng.random((rows, 2 * half, binaries)).argsort(axis=1)
    bits = (ranks + rng.random(ranks.shape)) / (2 * half) < chances
    rule = 1 / (2 * half * np.where(bits, chances, 1 - chances).prod(axis=2))
    points = rng.standard_normal((rows, half, reals))
    if reals:
        points = np.linalg.qr(points)[0] * np.sqrt(half)
    return bits, np.concatenate([points, -points], axis=1), rule
