"""Linear, logistic and Poisson regression with covariates missing in any pattern."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from statsmodels.genmod import families

from penel._exceptions import (
    MisspecificationWarning,
    PenelError,
    SeparationWarning,
    check_count,
    listing,
)
from penel._scaling import Scaling
from penel._typing import Array
from penel.design._hypotheses import columns_of
from penel.equations._base import Equations
from penel.equations._chain import Chain, Link
from penel.equations._em import ObservedLikelihood
from penel.equations._grouped import ungrouped
from penel.equations._index import generalized_linear
from penel.methods._fit import Fit, Variant
from penel.models._families import family_facts, refuse_separation, resolve_family
from penel.models._incomplete import IncompleteModel
from penel.models._options import names_of
from penel.models._terms import owners_of
from penel.results._missing import CovariateModel, EMResults
from penel.results._record import Plan, Record, Remark
from penel.solvers._unpenalized import fit_root

_OVERDISPERSED = 2.0  # the counts then seem twice as informative as they are
_OUTCOMES: dict[tuple[type, type], Any] = {
    (families.Gaussian, families.links.Identity): "normal",
    (families.Binomial, families.links.Logit): "binary",
    (families.Poisson, families.links.Log): "count",
}


class EM(IncompleteModel[EMResults]):
    """Maximum likelihood with covariates missing at random, by EM (Shi 2012).

    Each modelled covariate is regressed on those after it in the chain and on the unmodelled
    ones: logistically if it has two values, by one logistic regression for each further level
    if it is a factor, and linearly otherwise. Selection covers these too.

    Parameters
    ----------
    endog : array_like, shape (n,)
    exog : array_like, shape (n, p)
        NaN marks a missing value. It must have a constant column.
    family : {"gaussian", "binomial", "poisson"} or the statsmodels object
    chain : list of str, optional
        The covariates to model, in order. By default the incomplete ones, in the design's order.
    draws : int
        Importance samples for a row with too many missing values to enumerate or integrate.
    missing : {"drop", "raise"}
        What to do with rows that lack the response.
    weights, groups : array_like, optional
        As for :class:`GLM`.
    """

    _title = "Regression with missing covariates (EM)"
    _has_working_model = True
    _methods: tuple[str, ...] = ("likelihood", "pel", "pel2", "equations", "quasi")

    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: Any = "gaussian",
        *,
        chain: Any = None,
        draws: int = 128,
        missing: str = "drop",
        weights: Any = None,
        groups: Any = None,
    ) -> None:
        self.family = resolve_family(family)
        self._outcome: Any = _OUTCOMES.get((type(self.family), type(self.family.link)))
        if self._outcome is None:
            raise PenelError(
                "em has family='gaussian', 'binomial' or 'poisson', with their default links."
            )
        if self._outcome == "count":  # over-dispersion would inflate the likelihood's evidence
            self._methods = ("pel", "likelihood", "pel2", "equations")
        options = {"family": self.family, "chain": names_of(chain) or None}
        options["draws"] = check_count("draws", draws, 8)
        self._adopt_incomplete(endog, exog, missing, self.family, options, weights, groups)
        self._chain = self._find_links(names_of(chain))
        self._scaling = self._chain_scaling()

    def _find_links(self, chain: tuple[str, ...]) -> list[Link]:
        names, incomplete = self._design.names, np.flatnonzero(self._holes.any(axis=0)).tolist()
        order = [j for name in chain for j in columns_of(self._design, name, "chain")] or incomplete
        if not order:
            return []
        if self._intercept is None:
            raise PenelError("em needs an intercept. Add a constant column.")
        if set(incomplete) - set(order) or len({*order, self._intercept}) <= len(order):
            raise PenelError(
                f"chain must name each of {listing(names[j] for j in incomplete)} once, "
                "and not the intercept."
            )
        links = [Link(len(names), np.arange(len(names)), self._outcome)]
        factors = {j: self._dummies_with(j) for j in order}
        for k, j in enumerate(order):
            values = np.unique(self.exog[~self._holes[:, j], j])
            if len(values) == 2:  # the engine sees it as 0 and 1
                self._scaling.centre[j], self._scaling.scale[j] = values[0], values[1] - values[0]
                self._x[:, j] = (self.exog[:, j] - values[0]) / (values[1] - values[0])
            inputs = np.setdiff1d(np.arange(len(names)), order[: k + 1] + factors[j])
            units = self._scaling.centre[j], self._scaling.scale[j]
            gate = tuple(other for other in order[:k] if other in factors[j])
            links.append(Link(j, inputs, "binary" if len(values) == 2 else "normal", *units, gate))
        return links

    def _dummies_with(self, column: int) -> list[int]:
        """The columns of its term if that is an incomplete factor, and otherwise itself."""
        columns = self._design.terms[self._design.term_names[column]]
        return columns if self._holes[:, column].any() else [column]

    def _chain_scaling(self) -> Scaling:
        """The design's scaling repeated for each regression, with log variances left alone."""
        parts, first = [], 0
        for link in self._chain:
            part = self._scaling.subset(link.inputs)
            parts.append((part.centre, part.scale, part.anchor + first))
            parts += [] if not link.normal else [(np.zeros(1), np.ones(1), np.full(1, -1))]
            first += link.size
        return Scaling(*map(np.concatenate, zip(*parts, strict=True))) if parts else self._scaling

    def _prefers_one_step(self, method: str) -> bool:
        """Iterating the penalized likelihood would take an E-step for each move."""
        return bool(self._chain) and method in ("likelihood", "quasi")

    def _build(self) -> Equations:
        """The equations when nothing is missing."""
        return generalized_linear(self.endog, self._x, self.family, weights=self._weights)

    def _equations(self, variant: Variant) -> Equations:
        if not self._chain:
            return super()._equations(variant)
        return self._remembered(variant.seed, partial(self._run_em, variant))

    def _run_em(self, variant: Variant) -> ObservedLikelihood:
        assert self._intercept is not None
        data = np.column_stack([self._x, self.endog])
        chain, draws = Chain(tuple(self._chain), self._intercept), self._arguments["draws"]
        equations = ObservedLikelihood(
            data, self._weights, chain, draws, variant.seed, variant.workers
        )
        filled = generalized_linear(self.endog, equations.filled[:, :-1].copy(), self.family)
        theta, spans = equations.estimate, chain.spans
        shares = [
            np.exp(theta[span][-1]) / (link.stretch**2 * np.nanvar(data[:, link.column]))
            for link, span in zip(self._chain, spans, strict=True)
            if link.normal
        ]
        if not np.isfinite(theta).all() or min(shares, default=1.0) < 1e-12:
            raise PenelError(
                "The likelihood is unbounded: the response or a covariate is an exact function of "
                "the others where they are observed. Remove a term."
            )
        refuse_separation(fit_root(filled), self._design.names, self._intercept)
        return equations

    def _as_params(self, params: Any) -> Array:
        """The outcome's coefficients, followed by the other parameters at their maximum."""
        fitted = self._scaling.external(self._equations(Variant()).start())
        return np.concatenate([super()._as_params(params), fitted[len(self._design.names) :]])

    def _nuisance(self, owners: list[str]) -> list[tuple[str, bool]]:
        """Each parameter beyond the design's: its name, and whether it is a slope."""
        names, found = [*self._design.names, self._response_name], []
        for k, link in enumerate(self._chain):
            label = names[link.column]
            found += [(f"{label} ~ {owners[j]}", j != self._intercept) for j in link.inputs if k]
            found += [] if not link.normal else [(f"log variance of {label}", False)]
        return found

    def _parameter_names(self) -> list[str]:
        return self._design.names + [name for name, _ in self._nuisance(self._design.names)]

    def _nuisance_terms(self, plan: Plan) -> list[str | None]:
        owners = owners_of(self._design, plan)
        return [name if slope else None for name, slope in self._nuisance(owners)]

    def _results(self, record: Record) -> EMResults:
        names, firsts = self._design.names, np.cumsum([link.size for link in self._chain])
        models = [
            CovariateModel(names[link.column], int(first), [names[j] for j in link.inputs])
            for link, first in zip(self._chain[1:], firsts, strict=False)
        ]
        return EMResults(self, record, models)

    def _review(self, fit: Fit) -> list[Remark]:
        equations, remarks = ungrouped(fit.task.equations), []
        if not isinstance(equations, ObservedLikelihood):
            return []
        sampled, seed = equations.completer.sampled_rows, fit.settings.seed
        if sampled:
            text = f"{sampled} row(s) were integrated by Monte Carlo, with seed {seed}."
            remarks.append(Remark(text))
        if self._outcome == "count" and (dispersion := self._dispersion(fit)) > _OVERDISPERSED:
            text = (
                f"The complete rows are over-dispersed (Pearson's dispersion is {dispersion:.1f}). "
                "em fills in missing values as if the counts were Poisson, so it may overstate "
                "the incomplete covariates' effects. Compare with poisson on the complete rows."
            )
            remarks.append(Remark(text, MisspecificationWarning))
        if equations.chain.steadied:
            columns = [self._chain[k].column for k in sorted(equations.chain.steadied)]
            names = listing(self._design.names[j] for j in columns)
            text = (
                f"Separation in the covariate model of {names}: its slopes were given a weak "
                "normal prior."
            )
            remarks.append(Remark(text, SeparationWarning))
        return remarks

    def _dispersion(self, fit: Fit) -> float:
        complete = ~self._holes.any(axis=1)
        mean = np.exp(self.exog[complete] @ fit.params[: self.exog.shape[1]])
        return float(np.mean((self.endog[complete] - mean) ** 2 / mean))

    def _facts(self, fit: Fit) -> list[tuple[str, str]]:
        return super()._facts(fit) + family_facts(self.family, self._response_name, self._event)

    def _links(self) -> dict[str, Any]:
        return super()._links() | {"mean": self.family.link}
