"""Which instruments are relevant, and how strong they are."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from penel._linalg import gram, nonzero, solve_symmetric
from penel._typing import Array
from penel.equations._instrumented import first_stage, partialled
from penel.inference._score import ABOVE_BIC
from penel.units._base import Units

#: Akaike's price: a needless control costs little, and a missed one biases the estimate.
_RELATED = 2.0


class Strength(NamedTuple):
    """For one endogenous column: the first stage's F, classical and robust, and partial R^2."""

    classical: float
    robust: float
    partial_rsquared: float


def relevant_instruments(
    x: Array, endogenous: Array, excluded: Array, weights: Array
) -> tuple[Array, bool]:
    """Of many instruments, those that pay the extended BIC's price in a forward regression.

    Also whether each endogenous column found one; if not, it takes its best.
    """
    n, root, controls = len(x), np.sqrt(weights)[:, None], x[:, ~endogenous]
    if 2 * controls.shape[1] > n:
        controls = controls[:, np.ptp(controls, axis=0) == 0]
    price, all_found = np.log(n) + 2 * np.log(excluded.shape[1]), True
    chosen: list[int] = []
    for target in (root * partialled(x[:, endogenous], controls, weights)).T:
        left, before = root * partialled(excluded, controls, weights), len(chosen)
        floor = 1e-10 * (left**2).sum(axis=0)
        for step in range(n // 4):
            squares = (left**2).sum(axis=0)
            gains = np.where(squares > floor, (target @ left) ** 2 / nonzero(squares), 0.0)
            best = int(np.argmax(gains))
            if not -n * np.log1p(-min(gains[best] / (target @ target), 1.0)) > price:
                all_found &= step > 0
                if len(chosen) == before:  # each endogenous column needs one of its own
                    gains[chosen] = -1.0
                    chosen.append(int(np.argmax(gains)))
                break
            chosen += [] if best in chosen else [best]
            unit = left[:, best] / np.sqrt(squares[best])
            target, left = target - unit * (unit @ target), left - np.outer(unit, unit @ left)
    return np.sort(chosen), all_found


def confounding_controls(
    y: Array, x: Array, endogenous: Array, excluded: Array, weights: Array
) -> Array:
    """The mask of controls that go with both the instruments and, given them, the response.

    The endogenous column can take over such a control's effect with little loss of fit, unless the
    instruments are very strong. Leaving it out then biases the estimate, so it is never dropped
    (after Chernozhukov, Hansen and Spindler 2015).
    """
    controls, confounds = x[:, ~endogenous], np.zeros(len(endogenous), dtype=bool)
    if 2 * (x.shape[1] + excluded.shape[1]) < len(x):
        fits = excluded @ first_stage(x, endogenous, excluded, weights)
        related = _squared_t(fits, controls, weights).max(axis=1) > _RELATED
        reduced = _squared_t(y[:, None], np.hstack([controls, excluded]), weights)
        price = np.log(len(x)) + ABOVE_BIC
        confounds[~endogenous] = related & (reduced[: controls.shape[1], 0] > price)
    return confounds


def _squared_t(responses: Array, x: Array, weights: Array) -> Array:
    """Robust, shape (columns of x, responses)."""
    hat_rows = solve_symmetric(gram(x, x, weights), x.T * weights)
    variances = (
        hat_rows**2 @ partialled(responses, x, weights) ** 2 * len(x) / (len(x) - x.shape[1])
    )
    return (hat_rows @ responses) ** 2 / nonzero(variances)


def strengths(
    x: Array,
    endogenous: Array,
    excluded: Array,
    weights: Array,
    units: Units,
) -> list[Strength]:
    """Each endogenous column's, given the others (Sanderson and Windmeijer 2016)."""
    controls, count = x[:, ~endogenous], int(endogenous.sum())
    z, targets = (partialled(part, controls, weights) for part in (excluded, x[:, endogenous]))
    fitted, found = z @ first_stage(x, endogenous, excluded, weights), []
    df = z.shape[1] - count + 1
    residual_df = len(x) - units.n_absorbed - controls.shape[1] - z.shape[1]
    for j in range(count):
        others, instruments = np.delete(targets, j, axis=1), np.delete(fitted, j, axis=1)
        slopes = solve_symmetric(
            gram(instruments, others, weights), weights * targets[:, j] @ instruments
        )
        net = targets[:, j] - others @ slopes
        errors = partialled(net[:, None], z, weights)[:, 0]
        total, left = weights @ net**2, weights @ errors**2
        scores, total_score = units.sum(z * (weights * errors)[:, None]), weights * net @ z
        wald = total_score @ solve_symmetric(units.meat(scores), total_score) * residual_df / len(x)
        found.append(
            Strength((total - left) / df / (left / residual_df), wald / df, 1 - left / total)
        )
    return found
