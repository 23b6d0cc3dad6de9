"""Read a saved fit."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from penel._exceptions import PenelError
from penel.design._formula import caller_namespace
from penel.design._parse import free_names
from penel.models._aipw import AIPW
from penel.models._clustered import GEE
from penel.models._em import EM
from penel.models._moments import Mean, Moments
from penel.models._regression import GLM, OLS, RLM
from penel.models._survival import AFT, AHReg, PHReg
from penel.report._archive import damaged, read_archive
from penel.results._codec import decode

_MODELS: dict[str, Any] = {
    kind.__name__: kind for kind in (OLS, RLM, GLM, PHReg, AHReg, AFT, GEE, AIPW, EM, Mean)
}


def load(
    path: str | os.PathLike[str],
    *,
    eval_env: Any = 0,
    func: Callable[..., Any] | None = None,
    jac: Callable[..., Any] | None = None,
    data: Any = None,
) -> Any:
    """Read a fit that :meth:`Results.save` wrote.

    Loading runs no code from the file, but predicting for new rows evaluates its formula, which is
    Python: predict only from files you trust.

    Parameters
    ----------
    path : str or path
    eval_env : int, dict or patsy.EvalEnvironment
        Where to find the formula's own functions; by default, the caller's namespace.
    func, jac, data
        For :class:`Moments`, whose code a file cannot hold. The summary works without them.

    Returns
    -------
    Results
    """
    encoded, arrays = read_archive(path)
    try:
        content = decode(encoded, arrays)
        arguments = content["arguments"]
        if content["model"] == "Moments":
            model = Moments.__new__(Moments)
            given = {"func": func, "jac": jac} | ({} if data is None else {"data": data})
            model._restore(**arguments | given)
        else:
            model = _MODELS[content["model"]](**arguments)
        result = model._results(model, content["plan"], content["estimate"])
    except PenelError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise damaged(path, error) from None
    recipe, namespace = model._design.recipe, caller_namespace(eval_env, 1)
    for name in free_names(recipe.formula) if recipe else ():
        if (
            recipe
            and name not in recipe.namespace
            and name in namespace
            and callable(namespace[name])
        ):
            recipe.namespace[name] = namespace[name]
    return result
