"""Checks of scalar parameters and of the per-row vectors."""

from collections.abc import Callable, Collection
from math import isfinite
from numbers import Integral, Real
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from skglmmboot._input.columns.containers import exact_values
from skglmmboot._messages import counted, listed
from skglmmboot._typing import Array

# Share of the range by which y may pass a bound; covers float32 rounding.
_ROUNDING = 1e-6
# Whole numbers up to this are taken for counts rather than percentages. It is a
# judgement, and decides only the advice in an error message.
_LARGEST_COUNT = 25
_AS_PROPORTIONS = (
    "pass y = successes / trials, and the trials as sample_weight or as the column "
    "that trials names; or write cbind(successes, failures) in a formula."
)


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool) and isfinite(value)


def is_integer(value: object) -> TypeGuard[int]:
    return isinstance(value, Integral) and not isinstance(value, bool)


def require(condition: object, name: str, expected: str, value: object) -> None:
    if not condition:
        raise ValueError(f"{name} must be {expected}; got {value!r}.")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    valid = isinstance(value, str) and value in choices
    require(valid, name, f"one of {listed(choices)}", value)


def require_flag(name: str, value: object) -> None:
    require(isinstance(value, bool | np.bool_), name, "True or False", value)


def require_count(name: str, value: object, least: int = 1) -> None:
    valid = is_integer(value) and value >= least
    require(valid, name, f"an integer of at least {least}", value)


def require_fraction(name: str, value: object) -> None:
    valid = is_number(value) and 0 < value < 1
    require(valid, name, "a number strictly between 0 and 1", value)


def read_seed(state: object) -> int:
    """Turn a ``random_state`` into an integer seed. A generator is advanced."""
    require_random_state(state)
    if is_integer(state):
        return int(state)
    source = np.random.default_rng() if state is None else state
    return int.from_bytes(source.bytes(8), "little")  # type: ignore[attr-defined]


def require_random_state(state: object) -> None:
    is_source = isinstance(state, np.random.RandomState | np.random.Generator | None)
    expected = "None, a non-negative integer, a RandomState or a Generator"
    require(
        state >= 0 if is_integer(state) else is_source, "random_state", expected, state
    )


def require_jobs(n_jobs: object) -> None:
    valid = n_jobs is None or (is_integer(n_jobs) and n_jobs != 0)
    require(valid, "n_jobs", "None or a non-zero integer", n_jobs)


def require_length(name: str, length: int, n_rows: int) -> None:
    if length != n_rows:
        raise ValueError(
            f"{name} has {counted(length, 'row')} but X has {n_rows:,}: inconsistent "
            "numbers of samples. Pass one value per row of X."
        )


def require_finite(name: str, values: Array, where: str = "", advice: str = "") -> None:
    bad = values.size - np.count_nonzero(np.isfinite(values))
    if bad:
        raise ValueError(
            f"{name} contains {counted(bad, 'value')} that "
            f"{'is' if bad == 1 else 'are'} NaN or infinity{where}. Rows are never "
            f"dropped silently: remove or impute them first{advice}."
        )


def require_finite_columns(
    values: Array, name_of: Callable[[int], str], advice: str = ""
) -> None:
    if not (finite := np.isfinite(values)).all():
        names = map(name_of, np.flatnonzero(~finite.all(axis=0)).tolist())
        require_finite("X", values, f", in {listed(names)}", advice)


def as_floats(values: Array) -> Array:
    """Convert numbers of any type, with every kind of missing value as NaN."""
    if values.dtype == object:
        values = np.where(pd.isna(values), np.nan, values)
    return values.astype(np.float64, copy=False)


def holds_text(values: Array) -> bool:
    if values.dtype == object:
        return any(isinstance(value, str | bytes) for value in values.flat)
    return values.dtype.kind in "SUTMm"


def read_vector(name: str, values: Any, n_rows: int | None) -> Array:
    """Return one finite float per row, read by position."""
    array = read_floats(name, values, n_rows)
    require_finite(name, array)
    return array


def read_floats(name: str, values: Any, n_rows: int | None) -> Array:
    """Return a float per row, with NaN for a missing value."""
    array = (
        np.asarray(values) if isinstance(values, list | tuple) else exact_values(values)
    )
    if array.dtype.kind == "c":
        raise ValueError(f"Complex data not supported in {name}.")
    if holds_text(array):
        advice = " For two categories, compare it with the one that counts as 1."
        raise ValueError(
            f"{name} must be numeric; it holds text or dates.{advice * (name == 'y')}"
        )
    array = as_floats(array)
    if array.ndim == 2 and array.shape[1] == 1:
        array = column_or_1d(array, warn=name == "y")
    if array.ndim != 1:
        expected = "a 1d array with one value per row"
        advice = ""
        if name == "y" and array.shape[1:] == (2,):
            advice = f" For counts of successes and failures, {_AS_PROPORTIONS}"
        raise ValueError(
            f"{name} should be {expected}; got shape {array.shape}.{advice}"
        )
    if n_rows is not None:
        require_length(name, len(array), n_rows)
    return array


def read_per_row(name: str, values: Any, n_rows: int) -> Array:
    """Read an argument in which one number may stand for all the rows."""
    is_one = isinstance(values, Real)
    return read_floats(name, np.full(n_rows, values) if is_one else values, n_rows)


def require_weights(name: str, weights: Array) -> None:
    if negative := np.count_nonzero(weights < 0):
        raise ValueError(
            f"{name} contains {counted(negative, 'negative value')}. Each must be "
            "zero or positive."
        )
    if not weights.any():
        raise ValueError(f"{name} is zero for every row; some must be positive.")


def read_weights(sample_weight: Any, n_rows: int) -> Array:
    if sample_weight is None:
        return np.ones(n_rows)
    weights = read_per_row("sample_weight", sample_weight, n_rows)
    require_finite("sample_weight", weights)
    require_weights("sample_weight", weights)
    return weights


def read_bounds(bounds: Any) -> tuple[float, float]:
    is_pair = isinstance(bounds, tuple | list | np.ndarray) and len(bounds) == 2
    valid = is_pair and all(map(is_number, bounds)) and bounds[0] < bounds[1]
    require(valid, "bounds", "a pair (lower, upper) with lower < upper", bounds)
    return float(bounds[0]), float(bounds[1])


def to_proportions(
    y: Array, bounds: tuple[float, float], name: str = "y", has_trials: bool = False
) -> Array:
    """Map y from its bounds onto [0, 1]."""
    lower, upper = bounds
    least, most = y.min(), y.max()
    slack = _ROUNDING * (upper - lower)
    if least < lower - slack or most > upper + slack:
        raise ValueError(
            f"{name} must lie within bounds=({lower:g}, {upper:g}), but it ranges from "
            f"{least:.8g} to {most:.8g}. {_range_advice(y, upper, has_trials)}"
        )
    return np.clip((y - lower) / (upper - lower), 0.0, 1.0)


def _range_advice(y: Array, upper: float, has_trials: bool) -> str:
    """Suggest remedies for y out of bounds: it may be codes, percentages or counts."""
    advice = []
    if len(distinct := np.unique(y)) == 2:
        advice.append(
            f"For two outcomes, compare it with one, as in y == {distinct[1]:g}."
        )
    most = y.max()
    is_whole = (y == np.rint(y)).all()
    if y.min() >= 0 and most >= 2:
        may_be_percent = 2 < most <= 100 + 100 * _ROUNDING and upper != 100
        if may_be_percent and not (is_whole and most <= _LARGEST_COUNT):
            advice.append(
                "For percentages, pass bounds=(0, 100) to the "
                "FractionalLogitMixedRegressor."
            )
        if is_whole:
            how = "divide them by their trials." if has_trials else _AS_PROPORTIONS
            advice.append(f"For counts, {how}")
    correct = "Otherwise correct" if advice else "Correct"
    return " ".join(
        [*advice, f"{correct} those values, or give the true range as bounds."]
    )
