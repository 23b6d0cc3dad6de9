"""Every public docstring lists its parameters, and its example runs."""

import doctest
import inspect
import re

import pytest

import penel
import penel.formula.api as pf
from tests.surface import MODULES


def public_callables():
    """Functions, methods, and the classes that users construct."""
    found = {}
    for module in MODULES.values():
        for value in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(value):
                found[f"{module.__name__}.{value.__name__}"] = value
                continue
            if not inspect.isclass(value):
                continue
            is_built = issubclass(value, (penel.Model, penel.penalties.Penalty))
            if is_built and not inspect.isabstract(value):
                found[value.__name__] = value
            for name, method in inspect.getmembers(value, inspect.isfunction):
                if not name.startswith("_") and method.__module__.startswith("penel"):
                    found[method.__qualname__] = method
    return found


CALLABLES = public_callables()


def documented(docstring):
    section = re.search(r"Parameters\n-+\n(.*?)(?:\n\n\w+\n-+\n|\Z)", docstring, re.S)
    headings = re.findall(r"^(\S.*?)(?: : .*)?$", section[1] if section else "", re.M)
    return {name.strip("* ") for heading in headings for name in heading.split(",")}


def test_docstrings_match_signatures():
    wrong = {}
    for label, value in CALLABLES.items():
        docstring = inspect.getdoc(value)
        assert docstring, label
        arguments = set(inspect.signature(value).parameters) - {"self", "unknown"}
        if documented(docstring) != arguments and value.__doc__:  # else its base class's is checked
            wrong[label] = documented(docstring) ^ arguments
    assert wrong == {}


@pytest.mark.parametrize("label", [k for k, v in CALLABLES.items() if ">>>" in (v.__doc__ or "")])
def test_the_example_runs(label):
    names = {"penel": penel, "pf": pf}
    test = doctest.DocTestParser().get_doctest(CALLABLES[label].__doc__, names, label, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0


def test_every_formula_function_has_an_example():
    assert all(">>>" in getattr(pf, name).__doc__ for name in pf.__all__)
