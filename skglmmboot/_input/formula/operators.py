"""R's meaning of the operators in an expression.

As in R, a comparison with NaN is neither true nor false. A result that has such rows is
held as 0, 1 and NaN, and is refused unless ``&``, ``|`` or ``ifelse`` settles them.
"""

import operator
from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from skglmmboot._input.formula import categories
from skglmmboot._limits import require_memory

# R's allowance for rounding at the end of a sequence, in steps.
FUZZ = 1e-10


def as_number(value: Any) -> Any:
    """Convert booleans to 0 and 1, since NumPy would add two of them as "or"."""
    is_boolean = getattr(getattr(value, "dtype", None), "kind", "") == "b"
    return value.astype(float) if is_boolean else value


def plain(value: Any) -> Any:
    """Convert a categorical to its values, so that it compares with any other."""
    is_category = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
    return value.astype(value.cat.categories.dtype) if is_category else value


def _power(base: Any, exponent: Any) -> Any:
    """Keep a power of small integers an integer; compute any other in floats."""
    is_small = type(base) is type(exponent) is int and abs(base) < 2**16
    if is_small and 0 <= exponent < 64:
        return base**exponent
    return np.float_power(base, exponent)


def _comparable(value: Any, other: Any) -> Any:
    """Convert a value to the type of the column ``other``: in R, 2 equals "2"."""
    if not isinstance(other, pd.Series) or not len(other):
        return value
    if isinstance(value, str) and isinstance(other.dtype, pd.CategoricalDtype):
        levels = other.cat.categories.tolist()
        if (level := categories.same_as([value], levels)[0]) in levels:
            return level
    example = other.iloc[0]
    if isinstance(value, str) and isinstance(example, bool | np.bool_):
        return {"TRUE": True, "FALSE": False}.get(value.upper(), value)
    if isinstance(value, str) and isinstance(example, int | float | np.number):
        return float(value)
    is_number = isinstance(value, int | float | np.number) and not isinstance(
        value, bool
    )
    return (
        categories.as_text(value) if is_number and isinstance(example, str) else value
    )


def compare_values(name: str, left: Any, right: Any) -> Any:
    """Compare as R does. ``name`` is that of the ``ast`` operator, such as "LtE"."""
    if name in ("In", "NotIn"):
        if not np.ndim(left):
            return (left in right) == (name == "In")
        left = pd.Series(left)
        members = list(right) if pd.api.types.is_list_like(right) else [right]
        return left.isin([_comparable(one, left) for one in members]) == (name == "In")
    left, right = _comparable(left, right), _comparable(right, left)
    if name in ("Eq", "NotEq"):
        left, right = plain(left), plain(right)
    elif not all(
        getattr(getattr(v, "dtype", None), "ordered", True) for v in (left, right)
    ):
        raise TypeError(
            'its categories have no order. List them, as in a %in% c("p", "q")'
        )
    signs = {"NotEq": "ne", "LtE": "le", "GtE": "ge", "Is": "is_", "IsNot": "is_not"}
    return getattr(operator, signs.get(name, name.lower()))(left, right)


def _compare(name: str, left: Any, right: Any) -> Any:
    if name in ("Lt", "LtE", "Gt", "GtE"):
        for one, other in ((left, right), (right, left)):
            if isinstance(one, str) and _holds_numbers(other):
                raise TypeError("R would order these numbers as text. Drop the quotes")
    result = compare_values(name, left, right)
    if name in ("In", "NotIn", "Is", "IsNot"):
        return result
    if not (_has_missing(left) or _has_missing(right)):
        return result
    return _undecided(result, pd.isna(left) | pd.isna(right))


def _has_missing(value: Any) -> bool:
    values = value.values if isinstance(value, pd.Series) else value
    return bool(np.asarray(pd.isna(values)).any())


def _holds_numbers(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "O") in "fiu"


def _undecided(result: Any, is_missing: Any) -> Any:
    return result + np.where(is_missing, np.nan, 0) if np.any(is_missing) else result


def truth(value: Any) -> Any:
    if np.asarray(value).dtype.kind not in "fiub":
        raise TypeError("text is neither true nor false; compare it with a category")
    return _undecided(value != 0, pd.isna(value))


def _joined(decisive: bool, *values: Any) -> Any:
    """Return ``|``, which one true value decides, or ``&``, which a false one does."""
    truths = list(map(truth, values))
    is_decided = reduce(operator.or_, (one == decisive for one in truths))
    is_missing = reduce(operator.or_, map(pd.isna, truths))
    return _undecided(is_decided == decisive, is_missing & np.logical_not(is_decided))


def whole_steps(first: float, last: float, fuzz: float = FUZZ) -> Any:
    """Return R's ``first:last``."""
    require_memory(abs(last - first), "A range in the formula", "Shorten it")
    step = 1 if last >= first else -1
    return first + step * np.arange(int(abs(last - first) + fuzz) + 1)


def _column(matrix: Any, number: int) -> Any:
    """Return R's ``matrix[, number]``."""
    columns = (
        list(matrix.values())
        if isinstance(matrix, Mapping)
        else np.atleast_2d(np.asarray(matrix).T)
    )
    return columns[number - 1]


OPERATIONS: dict[str, Any] = {
    "_number": as_number,
    "_power": _power,
    "_compare": _compare,
    "_range": whole_steps,
    "_column": _column,
    "_And": partial(_joined, False),
    "_Or": partial(_joined, True),
    "_Not": lambda value: _undecided(truth(value) == 0, pd.isna(value)),
}
