"""The path, and how stable the selection is."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from penel._exceptions import ConvergenceWarning, PenelError, check_count, warn
from penel._parallel import Workers, as_seed, stream
from penel._typing import Array
from penel.equations._base import Equations
from penel.report import _plots
from penel.results._core import Core
from penel.selection._build import build_problem
from penel.selection._select import select
from penel.selection._settings import Settings, Terms
from penel.selection._tuning import levels_of, scored_path


@dataclass(frozen=True, repr=False)
class Path:
    """The penalized solutions at rising levels, which index every attribute.

    Attributes
    ----------
    params : DataFrame
        The shrunk coefficients.
    criterion : Series
        The criterion; of the refitted support if the fit is relaxed.
    df : Series
        The number of non-zero parameters.
    converged : Series
    """

    params: pd.DataFrame
    criterion: pd.Series
    df: pd.Series
    converged: pd.Series

    def __len__(self) -> int:
        return len(self.params)

    def to_frame(self) -> pd.DataFrame:
        """The criterion, df, convergence and coefficients in one table."""
        parts = [self.criterion.rename("criterion"), self.df, self.converged, self.params]
        return pd.concat(parts, axis=1)

    def __repr__(self) -> str:
        return repr(self.to_frame())


class SelectionMethods(Core):
    """Views of the selection itself."""

    def _require_penalty(self, what: str) -> None:
        terms = self.model._terms(self._plan)[0]
        if self._settings.penalty is None or self._plan.search or not len(terms.weights):
            raise PenelError(f"{what} needs a penalized fit with a term to select. Use fit().")

    @cached_property
    def path(self) -> Path | None:
        """The exact path, computed on first use; None when nothing is penalized."""
        if self.lam is None:
            return None
        problem, shown = self._problem, len(self._design.names)
        with np.errstate(all="ignore"):
            levels = np.union1d(levels_of(problem), self.lam)
            steps = scored_path(problem, levels, self._workers, whole=True)
        betas = np.zeros((len(steps), len(self._estimate.params)))
        betas[:, problem.columns] = [step.penalized.beta for step in steps]
        index = pd.Index([step.lam for step in steps], name="lam")
        params = [self.model._scaling.external(beta)[:shown] for beta in betas]
        return Path(
            pd.DataFrame(np.array(params), index, self._design.names),
            pd.Series([step.score for step in steps], index, name=self._settings.criterion),
            pd.Series([problem.df(step.support) for step in steps], index, name="df"),
            pd.Series([step.penalized.converged for step in steps], index, name="converged"),
        )

    def plot_path(self, ax: Any = None) -> Any:
        """Draw the coefficient path with the criterion and the chosen level; return the figure."""
        if self.path is None:
            raise PenelError("An unpenalized fit has no path. Fit with a penalty.")
        names = self._design.names
        scaled = self.path.params * self.model._scaling.scale[: len(names)]
        moves = (scaled != 0).any().to_numpy() & (np.arange(len(names)) != self.model._intercept)
        kept = [names[j] for j in self._shown]
        return _plots.path(scaled.loc[:, moves], self.path.criterion, self.lam, kept, ax)

    def stability(
        self,
        n_boot: int = 200,
        *,
        seed: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.Series:
        """Each term's selection frequency when the whole fit is repeated on bootstrap samples.

        Independent units are resampled: clusters or subjects where there are any. Samples with no
        converged fit are left out and counted in ``.attrs["failed"]``, with a warning.
        """
        self._require_penalty("stability")
        equations, terms = self.model._equations(self._settings), self.model._terms(self._plan)[0]
        task = partial(_reselect, equations, terms, self._settings, as_seed(seed))
        draws = range(check_count("n_boot", n_boot, 1))
        found = [
            m for m in Workers(n_jobs, progress).map(task, draws, "stability") if m is not None
        ]
        if len(found) < n_boot:
            failed = f"{n_boot - len(found)} of {n_boot} bootstrap samples had no converged fit"
            if not found:
                raise PenelError(f"{failed}. Simplify the model.")
            warn(f"{failed} and were left out.", ConvergenceWarning)
        shares = {
            name: np.array(found)[:, columns].any(axis=1).mean()
            for name, columns in self._design.terms.items()
            if columns != [self.model._intercept]
        }
        frequency = pd.Series(shares, name="frequency", dtype=float)
        frequency.attrs["failed"] = n_boot - len(found)
        return frequency


def _reselect(
    equations: Equations, terms: Terms, settings: Settings, seed: int, draw: int
) -> Array | None:
    """Which parameters one bootstrap sample keeps."""
    try:
        problem = build_problem(equations.resample(stream(seed, 5, draw)), terms, settings)
        outcome = select(problem, Workers(1, False))
    except PenelError:
        return None
    return np.isin(terms.term_of, [-1, *outcome.support]) if outcome.converged else None
