"""Describe the public interface. Run it at a release, into a new file in tests/data/surface."""

import dataclasses
import inspect
import json
import sys

import penel
import penel.formula.api as pf

MODULES = {
    "penel": penel,
    "penel.formula.api": pf,
    "penel.penalties": penel.penalties,
    "penel.datasets": penel.datasets,
    "penel.studies": penel.studies,
}
#: The package builds these itself, so their constructors are not public.
RETURNED = (
    penel.Results,
    penel.ELTest,
    penel.ELRatio,
    penel.Region,
    penel.Path,
    penel.Prediction,
    penel.Summary,
    penel.Average,
    penel.MarginalEffects,
    penel.Effect,
    penel.Margins,
    penel.QuantileResults,
    penel.SelectiveResults,
    penel.Validation,
)


def arguments(function):
    """Each argument as "name", "name=default" or "**name", with "*" before the keyword-only."""
    found = []
    for argument in inspect.signature(function).parameters.values():
        if argument.kind is argument.KEYWORD_ONLY and "*" not in found:
            found.append("*")
        if argument.name != "self":
            found.append(str(argument.replace(annotation=argument.empty)))
    return found


def members(kind):
    """The public members that penel itself defines on a class or on its bases."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("penel")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def describe():
    """Each public name's arguments; None for a name that is not called."""
    surface = {}
    for path, module in MODULES.items():
        for name in module.__all__:
            value, label = getattr(module, name), f"{path}.{name}"
            surface[label] = arguments(value) if inspect.isfunction(value) else None
            if not inspect.isclass(value) or issubclass(value, Exception):
                continue
            if not issubclass(value, RETURNED) and not inspect.isabstract(value):
                surface[label] = arguments(value)
            for member in members(value):
                method = getattr(value, member, None)
                called = inspect.isfunction(method)
                surface[f"{label}.{member}"] = arguments(method) if called else None
    return surface


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in describe().items()]
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
