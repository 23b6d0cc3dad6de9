"""EL ratio tests, intervals and regions."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from penel._exceptions import (
    ConvergenceWarning,
    ConvexHullWarning,
    PenelError,
    check_alpha,
    check_choice,
    check_count,
    refuse_unknown,
    warn,
)
from penel._parallel import Workers, as_seed
from penel._typing import Array
from penel.design._hypotheses import columns_of, parse_hypothesis, unit_rows
from penel.inference._calibration import CALIBRATIONS, Reference, calibrate
from penel.inference._profile import Profile, Surface
from penel.report import _plots
from penel.results._answers import ELTest, Region
from penel.results._wald import WaldMethods

_DEFAULT_CALIBRATION = "jackknife"


class ELMethods(WaldMethods):
    """Inference from the profile EL ratio."""

    @cached_property
    def _surfaces(self) -> dict[str, Surface]:
        return {}

    def _surface(self, scope: str) -> Surface:
        if scope not in self._surfaces:
            self._surfaces[scope] = self._build_surface(scope)
        if self._surfaces[scope].degenerate:
            raise PenelError(
                "Empirical likelihood is not defined around this fit: an equation has no variance "
                "(separation, a perfect fit, or a level with one row), or zero is outside the "
                "convex hull. See the fit's warnings; t_test and wald_test still run."
            )
        return self._surfaces[scope]

    def _build_surface(self, scope: str) -> Surface:
        adjusted, beta = self._settings.adjusted, self._beta
        whole = len(beta) == len(self._estimate.params)
        if whole and self.method == "pel" and not self._shrunk:
            return Surface(self._problem.equations, beta, adjusted, top=self._problem.origin)
        if scope == "selected":
            return Surface(self._own_equations(leads_only=False), beta, adjusted)
        if self.method == "pel2":
            raise PenelError(
                'After method="pel2" there are too many equations for the EL ratio on all of '
                "them. el_test on the selected terms' equations is available."
            )
        if self.method == "pel":
            fit = self._fit
            return Surface(fit.equations, beta, adjusted, fit.layout, fit.lam)
        equations = self._problem.equations.differentiable(self._problem.origin.beta)
        rows = np.arange(equations.n_equations)
        return Surface(equations.restrict(self._estimate.kept, rows), beta)

    def _profile(
        self,
        rows: Array,
        calibration: str | None,
        *,
        equations: str | None = None,
        n_boot: int = 999,
        seed: Any = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **unknown: Any,
    ) -> tuple[Profile, Reference, str]:
        """The profile of these contrasts, its reference distribution, and its description."""
        refuse_unknown(unknown, ELMethods._profile.__kwdefaults__ or ())
        check_choice("calibration", calibration, (None, *CALIBRATIONS))
        check_choice("equations", equations, (None, "all", "selected"))
        own = self.method != "pel" or not (self._shrunk or calibration == "chi2")
        scope = equations or ("selected" if own else "all")
        with np.errstate(all="ignore"):
            profile = Profile(self._surface(scope), rows)
            name, draws = calibration or _DEFAULT_CALIBRATION, check_count("n_boot", n_boot, 19)
            reference = calibrate(profile, name, draws, as_seed(seed), Workers(n_jobs, progress))
        if reference.failed > 0.02 * draws:
            warn(f"{reference.failed} of {draws} bootstrap samples had no fit.", ConvergenceWarning)
        kind = ("Adjusted " if self._settings.adjusted else "") + "EL ratio test"
        if profile.surface.layout is not None:
            kind = f"Penalized {kind} at lam = {self.lam:.4g}, on all equations"
        elif len(self._estimate.kept) < len(self._estimate.params):
            whose = scope == "all" or (
                not profile.surface.equations.paired and self.method != "pel2"
            )
            kind += f" within the selected model, on {'all' if whose else 'its own'} equations"
        return profile, reference, kind

    def el_test(self, hypothesis: Any, calibration: str | None = None, **options: Any) -> ELTest:
        """Test a linear hypothesis by the EL ratio, profiling out the other coefficients.

        The statistic is ``2 (min W subject to R beta = q, less min W)``. On a shrunk EL fit, W
        includes the penalty (Wang and Xiang 2016, equation 13).

        Parameters
        ----------
        hypothesis : str, list of str, array_like (q, p), or (R, q)
            Such as ``"x1 = 0, x2 = 2*x3"``, or a term's name for all its coefficients at zero.
        calibration : {None, "jackknife", "chi2", "f", "bartlett", "bootstrap"}
            The reference distribution. ``"chi2"`` is the papers' test. The default,
            ``"jackknife"``, is F scaled by the jackknife variance over the sandwich variance.
        equations : {None, "selected", "all"}
            Whether the dropped terms' equations take part. By default they do for ``"chi2"`` and
            for a shrunk EL fit.
        n_boot, seed, n_jobs, progress
            For the bootstrap; 999 samples by default.

        Returns
        -------
        ELTest

        Raises
        ------
        PenelError
            If the hypothesis involves a dropped term.
        """
        stated = parse_hypothesis(self._design, hypothesis)
        rows, values = self._contrasts(*stated)
        profile, reference, kind = self._profile(rows, calibration, **options)
        with np.errstate(all="ignore"):
            ratio = profile.test(values)
        null, inside = self._spell(*stated), bool(np.isfinite(ratio.statistic))
        if not inside:
            warn(
                f"Under {null}, zero is outside the convex hull of the equations, so the statistic "
                "is infinite. fit(adjusted=True) gives a finite one.",
                ConvexHullWarning,
            )
        if not ratio.converged:
            message = f"The fit under {null} did not converge; the statistic is an upper bound."
            warn(message, ConvergenceWarning)
        pvalue, name = reference.pvalue(ratio.statistic), calibration or _DEFAULT_CALIBRATION
        return ELTest(
            ratio.statistic,
            pvalue,
            len(rows),
            null,
            kind,
            name,
            str(reference),
            ratio.converged,
            inside,
        )

    def _spell(self, rows: Array, values: Array) -> str:
        sentences = []
        for row, value in zip(rows.tolist(), values.tolist(), strict=True):
            parts = [
                ("- " if row[j] < 0 else "+ ") + f"{abs(row[j]):g}*" * int(abs(row[j]) != 1) + name
                for j, name in enumerate(self._design.names)
                if row[j]
            ]
            sentences.append(f"{' '.join(parts).removeprefix('+ ')} = {value + 0.0:g}")
        return ", ".join(sentences)

    def overid_test(self) -> ELTest:
        """Test that all the equations hold at once: 2W at its minimum (Qin and Lawless 1994).

        The degrees of freedom are the independent equations less the selected parameters, so
        after selection the dropped terms' equations are tested too.
        """
        with np.errstate(all="ignore"):
            surface = self._surface("all")
            if surface.layout is not None:
                surface = Surface(surface.equations, surface.top.beta, surface.adjusted)
        dual = surface.top.point.dual
        if dual is None or dual.rank <= len(self._estimate.kept):
            raise PenelError(
                "overid_test needs more equations than parameters; this fit has none spare."
            )
        reference, statistic = Reference(dual.rank - len(self._estimate.kept)), 2 * dual.value
        return ELTest(
            statistic,
            reference.pvalue(statistic),
            reference.df,
            f"all {dual.rank} equations hold",
            "EL test of over-identifying restrictions",
            "chi2",
            str(reference),
            surface.top.converged,
        )

    def _coordinates(self, columns: list[int]) -> Array:
        return self._contrasts(unit_rows(self._design, columns), np.zeros(len(columns)))[0]

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str = "wald",
        calibration: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Confidence intervals, in columns 0 and 1; NaN for dropped terms.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"wald", "el"}
            ``"el"`` gives the values that :meth:`el_test` does not reject; an unbounded end is
            infinite and brings a warning.
        calibration, **options
            As for :meth:`el_test`.
        """
        alpha = check_alpha(alpha)
        if check_choice("method", method, ("wald", "el")) == "wald":
            if calibration or options:
                raise PenelError('calibration and its options apply only to method="el".')
            half = special.ndtri(1 - alpha / 2) * self.bse
            return pd.DataFrame({0: self.params - half, 1: self.params + half})
        ends = np.full((len(self._design.names), 2), np.nan)
        for j in self._shown:
            rows, name = self._coordinates([j]), self._design.names[j]
            profile, reference, _ = self._profile(rows, calibration, **options)
            for side, sign in enumerate((-1.0, 1.0)):
                with np.errstate(all="ignore"):
                    reach, sure = profile.reach(np.array([sign]), reference.critical(alpha))
                ends[j, side] = profile.estimate[0] + sign * reach
                if np.isinf(reach):
                    warn(f"The EL interval for {name!r} is unbounded {('below', 'above')[side]}.")
                elif not sure:
                    warn(
                        f"An end of the EL interval for {name!r} did not converge.",
                        ConvergenceWarning,
                    )
        return pd.DataFrame(ends, self._design.names)

    def conf_region(
        self, names: Any, alpha: float = 0.05, calibration: str | None = None, **options: Any
    ) -> Region:
        """The joint EL confidence region of some coefficients or terms, in any dimension.

        ``calibration`` and the options are as for :meth:`el_test`.
        """
        names = [names] if isinstance(names, str) else list(names)
        found = [j for name in names for j in columns_of(self._design, name, "conf_region")]
        columns = list(dict.fromkeys(found))
        rows = self._coordinates(columns)
        profile, reference, _ = self._profile(rows, calibration, **options)
        inside = np.searchsorted(self._shown, columns)
        cov, critical = (
            self._covariance()[np.ix_(inside, inside)],
            reference.critical(check_alpha(alpha)),
        )
        return Region(profile, self.params.iloc[columns], cov, alpha, critical)

    def plot_profile(
        self,
        name: str,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        calibration: str | None = None,
        **options: Any,
    ) -> Any:
        """Draw a coefficient's EL ratio and Wald statistics, and return the figure."""
        region = self.conf_region(name, alpha, calibration, **options)
        if len(region.names) != 1:
            raise PenelError(f"{name!r} has several coefficients. Name one of {region.names}.")
        centre, error = self.params[region.names[0]], self.bse[region.names[0]]
        profile = region._profile
        grid = profile.estimate[0] + np.sqrt(profile.cov[0, 0]) * np.linspace(-4, 4, 61)
        curves = {
            "EL ratio": np.array([region.statistic([value]) for value in grid]),
            "Wald": ((grid - centre) / error) ** 2,
        }
        level = f"{100 * (1 - alpha):g}%"
        return _plots.profile(region.names[0], grid, curves, region.critical_value, level, ax)
