"""Python values to JSON and arrays, and back. The kinds listed here are what counts as data."""

from __future__ import annotations

import datetime
import decimal
import fractions
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from penel._exceptions import PenelError
from penel._typing import Array

_FAMILY_OPTIONS = ("alpha", "var_power", "eql")
_LINK_OPTIONS = {"Power": ("power",), "NegativeBinomial": ("alpha",)}


class Tagged(NamedTuple):
    """Some fields under a name, as format 1 holds them; reading one builds nothing."""

    name: str
    fields: dict[str, Any]


class ModuleName(NamedTuple):
    """The name of a module, as format 1 holds it; reading one imports nothing."""

    name: str


def encode(value: Any, arrays: list[Array]) -> Any:
    """JSON for a value; numeric arrays are appended to ``arrays`` and referred to by position."""
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    if value is None or isinstance(value, (bool, int, str)):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": str(value)}
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, np.ndarray) and value.dtype != object:
        arrays.append(value)
        return {"array": len(arrays) - 1}
    tag, parts = _take_apart(value)
    return {tag: encode(parts, arrays)}


def _take_apart(value: Any) -> tuple[str, Any]:
    if type(value) is tuple:
        return "tuple", list(value)
    if type(value) in (set, frozenset):
        return type(value).__name__, list(value)
    if isinstance(value, range):
        return "integers", [value.start, value.stop, value.step]
    if isinstance(value, bytes):
        return "bytes", value.hex()
    if type(value) in (complex, decimal.Decimal, fractions.Fraction):
        return type(value).__name__.lower(), str(value)
    if isinstance(value, dict):
        return "dict", [[key, item] for key, item in value.items()]
    if isinstance(value, np.ndarray):
        return "objects", [value.shape, value.ravel().tolist()]
    if isinstance(value, families.Family):
        return "family", _describe_family(value)
    return _take_pandas_apart(value)


def _take_pandas_apart(value: Any) -> tuple[str, Any]:
    if isinstance(value, pd.DataFrame):
        columns = [_values(column) for _, column in value.items()]
        return "frame", [columns, value.columns, value.index]
    if isinstance(value, pd.Series):
        return "series", [_values(value), value.index, value.name]
    if isinstance(value, pd.RangeIndex):
        return "range", [value.start, value.stop, value.step, value.name]
    if isinstance(value, pd.MultiIndex):
        return "levels", [value.get_level_values(k) for k in range(value.nlevels)]
    if isinstance(value, pd.Index):
        return "index", [_values(value), value.name]
    if isinstance(value, pd.Categorical):
        return "categorical", [np.asarray(value.codes), value.categories, bool(value.ordered)]
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    if isinstance(value, pd.Period):
        return "period", [str(value), value.freqstr]
    if value is pd.NA or value is pd.NaT:
        return "float", "nan"
    if isinstance(value, (datetime.datetime, np.datetime64)):
        stamp = pd.Timestamp(value)
        return "time", [stamp.isoformat(), _zone_of(stamp.tz)]
    if isinstance(value, (datetime.timedelta, np.timedelta64)):
        return "duration", pd.Timedelta(value).value
    if isinstance(value, datetime.date):
        return "date", value.isoformat()
    raise PenelError(
        f"A {type(value).__name__} cannot be saved without pickle. Use pickle instead."
    )


def _zone_of(zone: Any) -> str | None:
    """A time zone's name; one with none is saved as each time's offset."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _time(text: str, zone: str | None) -> pd.Timestamp:
    stamp = pd.Timestamp(text)
    return stamp.tz_convert(zone) if zone else stamp


def _index(values: Any, name: Any) -> pd.Index:
    stamps = (
        values.dtype == object and len(values) and all(isinstance(v, pd.Timestamp) for v in values)
    )
    return pd.Index(list(values) if stamps else values, name=name, tupleize_cols=False)


def _values(column: pd.Series | pd.Index) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.to_numpy(object)


def _describe_family(family: Any) -> list[Any]:
    names = type(family).__name__, type(family.link).__name__
    known = getattr(families, names[0], None), getattr(families.links, names[1], None)
    if known != (type(family), type(family.link)) or names[1] == "CDFLink":
        raise PenelError("A family or link of your own cannot be saved. Use pickle instead.")
    options = {key: getattr(family, key) for key in _FAMILY_OPTIONS if hasattr(family, key)}
    link_options = {key: getattr(family.link, key) for key in _LINK_OPTIONS.get(names[1], ())}
    return [names[0], options, names[1], link_options]


def _build_family(name: str, options: Any, link_name: str, link_options: Any) -> Any:
    kind, link = getattr(families, name), getattr(families.links, link_name)
    if not (issubclass(kind, families.Family) and issubclass(link, families.links.Link)):
        raise TypeError(f"{name} is not a family")
    return kind(link=link(**link_options), check_link=False, **options)


def is_data(value: Any) -> bool:
    """Whether a value is data, which can be copied and saved, rather than code."""
    try:
        encode(value, [])
    except PenelError:
        return False
    return True


def _objects(shape: tuple[int, ...], items: list[Any]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _frame(columns: list[Any], names: pd.Index, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)), index=index).set_axis(names, axis=1)


_BUILDERS: dict[str, Any] = {
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "set": set,
    "frozenset": frozenset,
    "integers": lambda parts: range(*parts),
    "bytes": bytes.fromhex,
    "complex": complex,
    "decimal": decimal.Decimal,
    "fraction": fractions.Fraction,
    "module": ModuleName,
    "date": datetime.date.fromisoformat,
    "levels": pd.MultiIndex.from_arrays,
    "objects": lambda parts: _objects(*parts),
    "family": lambda parts: _build_family(*parts),
    "record": lambda parts: Tagged(*parts),
    "frame": lambda parts: _frame(*parts),
    "series": lambda parts: pd.Series(parts[0], parts[1], name=parts[2], dtype=parts[0].dtype),
    "range": lambda parts: pd.RangeIndex(*parts[:3], name=parts[3]),
    "index": lambda parts: _index(*parts),
    "categorical": lambda parts: pd.Categorical.from_codes(*parts),
    "interval": lambda parts: pd.Interval(*parts),
    "period": lambda parts: pd.Period(*parts),
    "time": lambda parts: _time(*parts),
    "duration": pd.Timedelta,
}


def decode(value: Any, arrays: list[Array]) -> Any:
    """The inverse of :func:`encode`."""
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, parts),) = value.items()
    return arrays[parts] if tag == "array" else _BUILDERS[tag](decode(parts, arrays))
