"""The engine works on centred, scaled columns; this maps its parameters to the user's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from penel._typing import Array


@dataclass(frozen=True)
class Scaling:
    """Column j is ``(x_j - centre_j) / scale_j``.

    Parameter ``anchor[j]``, an intercept, makes up for the centring; -1 means that nothing has to.
    A model with cut points has several intercepts, which all move with one of them: parameter k
    moves with ``leader[k]``, and by default with itself alone.
    """

    centre: Array
    scale: Array
    anchor: Array
    leader: Array | None = None

    @property
    def _leaders(self) -> Array:
        return np.arange(len(self.scale)) if self.leader is None else self.leader

    @classmethod
    def identity(cls, size: int) -> Scaling:
        """No change."""
        return cls(np.zeros(size), np.ones(size), np.full(size, -1))

    @classmethod
    def joined(cls, parts: list[Scaling]) -> Scaling:
        """The scaling of several sets of parameters, one after another."""
        firsts = np.cumsum([0, *(len(part.scale) for part in parts[:-1])])
        anchors = [
            np.where(part.anchor < 0, -1, part.anchor + first)
            for part, first in zip(parts, firsts, strict=True)
        ]
        centres, scales = [part.centre for part in parts], [part.scale for part in parts]
        return cls(*map(np.concatenate, (centres, scales, anchors)))

    def with_cut_points(self, cuts: Array) -> Scaling:
        """The scaling where the parameters ``cuts`` are each subtracted from the one predictor."""
        if not len(cuts):
            return self
        scale, leader = self.scale.copy(), self._leaders.copy()
        scale[cuts], leader[cuts] = -1.0, cuts[0]
        return Scaling(self.centre, scale, np.full(len(scale), cuts[0]), leader)

    def _shift_of_anchors(self, beta: Array) -> Array:
        return np.bincount(self.anchor + 1, self.centre * beta, len(beta) + 1)[1:][self._leaders]

    def _at_anchors(self, rows: Array) -> Array:
        """For each parameter, the sum of the columns of its anchor and of those that follow it."""
        sums = np.hstack([rows, np.zeros((len(rows), 1))])
        for follower in np.flatnonzero(self._leaders != np.arange(len(self.scale))):
            sums[:, self._leaders[follower]] += rows[:, follower]
        return sums[:, self.anchor]

    def external(self, internal: Array) -> Array:
        """The user's coefficients."""
        return (internal - self._shift_of_anchors(internal / self.scale)) / self.scale

    def internal(self, beta: Array) -> Array:
        """The engine's coefficients."""
        return beta * self.scale + self._shift_of_anchors(beta)

    def contrasts(self, rows: Array) -> Array:
        """Linear combinations of the user's coefficients, as combinations of the engine's."""
        return (rows - self.centre * self._at_anchors(rows / self.scale)) / self.scale

    def covariance(self, internal: Array) -> Array:
        """The covariance of the user's coefficients."""
        mapping = self.contrasts(np.eye(len(internal)))
        cov = mapping @ internal @ mapping.T
        return (cov + cov.T) / 2

    def equations(self, g: Array) -> Array:
        """The engine's score-like equations on the user's columns."""
        return g * self.scale + self.centre * self._at_anchors(g)

    def subset(self, columns: Array) -> Scaling:
        """The scaling of these columns, which must include their anchors."""
        anchor = self.anchor[columns]
        anchor = np.where(anchor < 0, -1, np.searchsorted(columns, anchor))
        leader = None if self.leader is None else np.searchsorted(columns, self.leader[columns])
        return Scaling(self.centre[columns], self.scale[columns], anchor, leader)
