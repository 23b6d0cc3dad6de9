"""Which parameters are penalized together, how their size is measured, and what it costs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from penel._linalg import nonzero
from penel._typing import Array, Support
from penel.penalties import Penalty
from penel.solvers._coordinates import Blocks, coordinate_descent


@dataclass
class Layout:
    """The penalty ``sum_g weights[g] * p(|u_g|)``.

    ``term_of[j]`` is parameter j's term, or -1 when it is not penalized. ``u = scale * beta``,
    but for a term in ``roots``, where ``u_g = roots[g] @ beta_g``.
    """

    penalty: Penalty
    term_of: Array
    weights: Array
    scale: Array
    roots: dict[int, Array] = field(default_factory=dict)

    @property
    def n_terms(self) -> int:
        """The number of penalized terms."""
        return len(self.weights)

    @cached_property
    def widths(self) -> Array:
        """Each term's number of parameters."""
        return np.bincount(self.term_of + 1, minlength=self.n_terms + 1)[1:]

    @cached_property
    def members(self) -> list[Array]:
        """Each term's parameters."""
        order = np.argsort(self.term_of, kind="stable")
        ends = (np.cumsum(self.widths) + len(order) - self.widths.sum()).tolist()
        return [order[end - width : end] for end, width in zip(ends, self.widths, strict=True)]

    @cached_property
    def has_wide_terms(self) -> bool:
        """Whether any term has several parameters."""
        return bool(self.widths.max(initial=1) > 1)

    @cached_property
    def inverse_roots(self) -> dict[int, Array]:
        """The inverse of each of ``roots``."""
        return {term: np.linalg.inv(root) for term, root in self.roots.items()}

    def columns(self, support: Sequence[int] | Array) -> Array:
        """The parameters of these terms together with the unpenalized ones."""
        keep = np.zeros(self.n_terms + 1, dtype=bool)
        keep[-1] = True
        keep[np.asarray(support, dtype=int)] = True
        return keep[self.term_of].nonzero()[0]

    def support(self, beta: Array) -> Support:
        """The terms with a non-zero parameter."""
        return tuple(np.flatnonzero(self.per_term(beta != 0)).tolist())

    def per_term(self, values: Array) -> Array:
        """For each term, the sum of its parameters' values."""
        return np.bincount(self._bins, values, self.n_terms + 1)[1:]

    @cached_property
    def _bins(self) -> Array:
        return self.term_of + 1

    def sizes(self, beta: Array) -> Array:
        """|u_g| for each term."""
        u = self.scale * beta
        for term, root in self.roots.items():
            u[self.members[term]] = root @ beta[self.members[term]]
        return np.sqrt(self.per_term(u * u))

    def pulls(self, grad: Array) -> Array:
        """The length of the gradient with respect to each u_g, per unit of weight."""
        pull = grad / self.scale
        for term, inverse in self.inverse_roots.items():
            pull[self.members[term]] = grad[self.members[term]] @ inverse
        return np.sqrt(self.per_term(pull * pull)) / self.weights

    def value(self, beta: Array, lam: float) -> float:
        """The penalty at ``beta``."""
        return float(self.weights @ self.penalty.value(self.sizes(beta), lam))

    def curvature(self, beta: Array, lam: float, smallest: float = 1e-300) -> Array:
        """The Hessian of the penalty's local quadratic approximation (Fan and Li 2001)."""
        sizes = self.sizes(beta)
        rate = self.weights * self.penalty.derivative(sizes, lam) / np.maximum(sizes, smallest)
        matrix = np.diag(np.append(rate, 0.0)[self.term_of] * self.scale**2)
        for term, root in self.roots.items():
            matrix[np.ix_(self.members[term], self.members[term])] = rate[term] * root.T @ root
        return matrix

    def within(self, support: Support) -> Layout:
        """The layout of the parameters ``columns(support)`` alone."""
        renumber = np.full(self.n_terms + 1, -1)
        renumber[list(support)] = np.arange(len(support))
        columns = self.columns(support)
        return replace(
            self,
            term_of=renumber[self.term_of[columns]],
            weights=self.weights[list(support)],
            scale=self.scale[columns],
            roots={int(renumber[g]): root for g, root in self.roots.items() if renumber[g] >= 0},
        )

    def minimise(
        self,
        beta: Array,
        grad: Array,
        hess: Array,
        columns: Array,
        lams: Sequence[float] | Array,
        *,
        tol: float = 1e-17,
        caution: float = 1.0,
        max_sweeps: int = 1000,
    ) -> Array:
        """Minimise a quadratic model plus the penalty over ``columns``, at each level in turn.

        ``grad`` (all parameters) and ``hess`` (``columns`` only) are taken at ``beta``. ``caution``
        shortens each update, for matrices far from symmetric. Returns (levels, p).
        """
        model = PenalizedQuadratic(self, hess, columns, caution)
        return model.minimise(beta, grad, lams, tol=tol, max_sweeps=max_sweeps)


class PenalizedQuadratic:
    """A Hessian over some ``columns``, turned once into the layout's coordinates u."""

    def __init__(self, layout: Layout, hess: Array, columns: Array, caution: float = 1.0) -> None:
        terms = layout.term_of[columns]
        if layout.has_wide_terms:  # a block's coordinates must be adjacent
            order = np.argsort(terms, kind="stable")
            columns, terms, hess = columns[order], terms[order], hess[order][:, order]
        opens = np.ones(len(terms) + 1, dtype=bool)
        opens[1:-1] = (terms[1:] != terms[:-1]) | (terms[1:] < 0)
        edges = opens.nonzero()[0]
        owners = terms[edges[:-1]]
        self.layout, self.columns, self.scale = layout, columns, layout.scale[columns]
        self.jacobian = np.divide(hess.T, self.scale, order="C")
        self.jacobian /= self.scale[:, None]
        wide = (edges[1:] - edges[:-1] > 1).nonzero()[0] if layout.has_wide_terms else ()
        spans = {b: slice(edges[b], edges[b + 1]) for b in wide}
        #: The blocks whose size has a matrix; their scale is one.
        self.rotated = {int(owners[b]): spans[b] for b in wide if owners[b] in layout.roots}
        for term, span in self.rotated.items():
            inverse = layout.inverse_roots[term]
            self.jacobian[span] = inverse.T @ self.jacobian[span]
            self.jacobian[:, span] = self.jacobian[:, span] @ inverse
        bounds = np.abs(self.jacobian.diagonal()[edges[:-1]])
        for b, span in spans.items():
            bounds[b] = np.linalg.norm(np.nan_to_num(self.jacobian[span, span]), 2)
        weights = np.where(owners < 0, 0.0, layout.weights[owners] if layout.n_terms else 0.0)
        self.blocks = Blocks(edges, weights, caution * nonzero(bounds))

    def minimise(
        self,
        beta: Array,
        grad: Array,
        lams: Sequence[float] | Array,
        *,
        tol: float = 1e-17,
        max_sweeps: int = 1000,
    ) -> Array:
        """As :meth:`Layout.minimise`."""
        layout, penalty = self.layout, self.layout.penalty
        u, pull = beta[self.columns] * self.scale, grad[self.columns] / self.scale
        for term, span in self.rotated.items():
            u[span] = layout.roots[term] @ u[span]
            pull[span] = pull[span] @ layout.inverse_roots[term]
        knots = np.array([penalty.knots(lam) for lam in lams], dtype=float)
        ridges = [float(penalty.ridge(lam)) for lam in lams]
        found = coordinate_descent(
            self.jacobian, pull, u, self.blocks, knots, ridges, tol, max_sweeps
        )
        for term, span in self.rotated.items():
            found[:, span] = found[:, span] @ layout.inverse_roots[term].T
        path = np.empty((len(found), len(beta)))
        path[:] = beta
        path[:, self.columns] = found / self.scale
        return path
