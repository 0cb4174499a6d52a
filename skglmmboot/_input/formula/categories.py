"""The functions of a formula that make categories."""

from datetime import date, time, timedelta
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skglmmboot._input.columns.checks import is_number
from skglmmboot._input.formula.splines import State, formulaic_transforms
from skglmmboot._limits import require_parameters
from skglmmboot._messages import listed
from skglmmboot._typing import Array

_KEPT_AS_TEXT = (date, time, timedelta, pd.Period, pd.Interval)
# A round value. More empty cells than this are taken for nesting, not for gaps in a
# crossed design, and get no columns.
_MOST_EMPTY_CELLS = 100


class Coded(NamedTuple):
    """Values that a term takes as categories, under these contrasts."""

    values: Any
    contrasts: object = None
    levels: list[object] | None = None
    spans_intercept: bool = True


def _storable(value: Any) -> object:
    """Turn a date or an interval into its text, since fitted state holds builtins."""
    return str(value) if isinstance(value, _KEPT_AS_TEXT) else value


def levels_of(values: Any) -> list[object]:
    """Return the values that occur: in the order of their type, or else sorted."""
    return all_levels_of(pd.Categorical(values).remove_unused_categories())


def all_levels_of(values: Any) -> list[object]:
    """Return the levels, with those that a categorical type lists and no row has."""
    return list(map(_storable, pd.Categorical(values).categories.tolist()))


def codes_among(values: Any, levels: list[object]) -> Array:
    codes, distinct = pd.factorize(pd.Series(values))
    by_level = {level: code for code, level in enumerate(levels)}
    positions = [
        by_level.get(value, by_level.get(_storable(value), -1))
        for value in distinct.tolist()
    ]
    if (codes < 0).any() or -1 in positions:
        unknown = [v for v, code in zip(distinct, positions, strict=True) if code < 0]
        raise ValueError(
            f"it gives a category that is not among its levels: "
            f"{listed(map(str, unknown or [None]))}. Make it a column of X"
        )
    return np.array(positions, dtype=np.intp)[codes]


def as_text(value: object) -> str:
    """Write a value as R does, which gives levels of numbers as text."""
    is_whole = isinstance(value, float) and value.is_integer()
    return str(int(value) if is_whole else value)  # type: ignore[call-overload]


def same_as(wanted: Any, levels: list[object]) -> list[object]:
    """Replace each wanted value by the level that R writes the same, if any."""
    # A boolean column's levels are 0 and 1, and R writes a midnight as its date.
    truths: dict[object, str] = {0: "FALSE", 1: "TRUE"}
    by_text = {
        truths.get(level, as_text(level).removesuffix(" 00:00:00")): level
        for level in levels
    }
    by_text |= {as_text(level): level for level in levels}
    return [
        by_text.get(as_text(one), _storable(one)) for one in pd.Series(wanted).tolist()
    ]


def _named_level(argument: str, wanted: Any, levels: list[object]) -> object:
    """Find one level by its text or, as R takes a number, by its position."""
    if np.size(wanted) != 1:
        raise ValueError(f"{argument} must name one category")
    (wanted,) = np.ravel(wanted).tolist()
    (level,) = same_as([wanted], levels)
    if is_number(wanted):
        level = levels[int(wanted) - 1] if 1 <= wanted <= len(levels) else None
    if level not in levels:
        raise ValueError(
            f"{argument}={wanted!r} is neither the text of one of {listed(levels)}, "
            "nor a position among them"
        )
    return level


def coded(
    data: Any,
    contrasts: object = None,
    *,
    levels: Any = None,
    spans_intercept: bool = True,
) -> Coded:
    if isinstance(contrasts, str):
        contrasts = getattr(formulaic_transforms()["contr"], contrasts.split(".")[-1])
    if levels is not None:
        levels = list(
            map(_storable, levels.tolist() if hasattr(levels, "tolist") else levels)
        )
    return Coded(data, contrasts, levels, spans_intercept)


def hashed(data: Any, levels: int, contrasts: object = None, **options: Any) -> Coded:
    require_parameters(levels, f"hashed, with {levels:,} columns,", "Lower its levels")
    codes = np.asarray(formulaic_transforms()["hashed"](data, levels))
    spans_intercept = options.get("spans_intercept", False)
    return Coded(codes, contrasts, list(range(levels)), spans_intercept)


def factor(
    x: Any,
    levels: Any = None,
    labels: Any = None,
    *,
    ordered: bool = False,
    _state: State,
) -> pd.Series:
    """Return R's ``factor``, with the levels that it had in training."""
    if not _state:
        present = [
            int(v) if isinstance(v, float) and v.is_integer() else v
            for v in levels_of(x)
        ]
        _state["levels"] = present if levels is None else same_as(levels, present)
    codes, names = codes_among(x, _state["levels"]), _state["levels"]
    if labels is not None:
        if np.size(labels) != len(names):
            raise ValueError(f"labels must have an entry for each of {listed(names)}")
        merged, names = pd.factorize(pd.Series(labels))
        codes = merged[codes]
    index = pd.Index(names, tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(codes, index, ordered))


def relevel(x: Any, ref: object, *, _state: State) -> pd.Series:
    """Return R's ``relevel``: ``ref`` becomes the first level, the reference."""
    if not _state:
        levels = all_levels_of(x)
        first = _named_level("ref", ref, levels)
        return factor(x, [first, *(v for v in levels if v != first)], _state=_state)
    return factor(x, _state=_state)


def interaction(*columns: Any, drop: bool = False, sep: str = ".") -> pd.Series:
    """Combine categories, the first varying fastest. ``drop`` omits empty cells."""
    parts = [pd.Categorical(column) for column in columns]
    by_row = np.column_stack([part.codes for part in parts[::-1]])
    if (by_row < 0).any():
        raise ValueError("it gives a missing category")
    cells, codes = np.unique(by_row, axis=0, return_inverse=True)
    shape = [len(part.categories) for part in parts[::-1]]
    if not drop and len(cells) < prod(shape) <= len(cells) + _MOST_EMPTY_CELLS:
        cells = np.array(list(np.ndindex(*shape)))
        codes = np.ravel_multi_index(tuple(by_row.T), shape)
    names = [
        sep.join(
            as_text(p.categories[c]) for p, c in zip(parts, cell[::-1], strict=True)
        )
        for cell in cells
    ]
    if len(set(names)) < len(names):
        raise ValueError("different cells get one name. Give another sep")
    return pd.Series(pd.Categorical.from_codes(codes.ravel(), names))


def dummy(x: Any, level: object = None, *, _state: State) -> pd.Series:
    """Return lme4's ``dummy`` of one level: 1 in its rows, and 0 in the others."""
    if level is None:
        raise ValueError('name one category, as in dummy(a, "p")')
    if not _state:
        levels = all_levels_of(x)
        named = _named_level("level", level, levels)
        if is_number(level) and as_text(named) != as_text(level):
            raise ValueError("R takes a number for a position. Put the level in quotes")
        _state["level"] = named
    return (as_character(x) == as_text(_state["level"])).astype(float)


def as_character(x: Any) -> pd.Series:
    codes, distinct = pd.factorize(pd.Series(x))
    return pd.Series(np.array(list(map(as_text, distinct)), dtype=object)[codes])
