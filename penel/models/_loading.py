"""Read a saved fit."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from penel._exceptions import muted
from penel.design._codec import decode
from penel.design._formula import caller_namespace
from penel.design._restoring import lend
from penel.methods._base import methods
from penel.models._imputed import COUNT, Imputed
from penel.models._model import Model, kinds_of_model, labels_of, results_of, task_of
from penel.models._moments import restored_moments
from penel.report._archive import damage_reported, read_archive
from penel.results import _saved
from penel.results._average import Average
from penel.results._effect import loaded_effect
from penel.results._record import Uncertainty
from penel.results._results import Results
from penel.results._schema import upgrade
from penel.selection._options import Options


def load(
    path: str | os.PathLike[str],
    *,
    eval_env: Any = 0,
    func: Callable[..., Any] | None = None,
    jac: Callable[..., Any] | None = None,
    data: Any = None,
) -> Results | Any:
    """Read a fit that :meth:`Results.save` wrote, or an average or an effect.

    Loading runs no code from the file, but predicting for new rows evaluates its formula, which is
    Python: predict only from files you trust.

    Parameters
    ----------
    path : str or path
    eval_env : int, dict or patsy.EvalEnvironment
        Where to find those of the formula's names that came from the caller and could not be
        saved, such as functions; by default, the caller's namespace.
    func, jac, data
        For :class:`Moments`, whose code a file cannot hold. The summary works without them.

    Returns
    -------
    Results, Average or Effect
    """
    namespace = caller_namespace(eval_env, 1)
    version, encoded, arrays = read_archive(path)
    with damage_reported(path), muted():  # the fit's warnings were given when it was made
        saved = upgrade(decode(encoded, arrays), version)
        if "effect" in saved:
            return loaded_effect(saved["effect"])
        arguments = _saved.arguments_of(saved)
        if saved["model"] == "Moments":
            given = {"func": func, "jac": jac} | ({} if data is None else {"data": data})
            model: Model[Any] = restored_moments(**arguments | given)
        elif COUNT in arguments:
            model = Imputed(kinds_of_model()[saved["model"]], arguments)
        else:
            model = kinds_of_model()[saved["model"]](**arguments)
        if "exog" in saved["designs"] and arguments["exog"].recipe:
            lend(arguments["exog"].recipe.scope, namespace)
        if "average" in saved:
            coefficients = task_of(model, None, Options()).parameters.coefficients
            return Average(
                model, _saved.average_of(saved["average"], labels_of(model), coefficients)
            )
        plan, estimate = saved["plan"], saved["estimate"]
        task = task_of(model, methods()[plan["method"]], _saved.options_saved(plan))
        task = replace(task, replaced=methods().get(plan["replaced"]))
        fit = _saved.fit_of(estimate, task.holding(list(plan["held"])))
        uncertainty = Uncertainty(estimate["cov"], estimate["df"])
        truncation = _saved.truncation_of(saved["truncation"], fit)
        return results_of(model, fit, (_saved.remarks_of(estimate), uncertainty, truncation))
