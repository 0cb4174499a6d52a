"""The functions that a formula may call, and R's meaning of its operators."""

import operator
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from skglmmboot._input.formula import categories, splines
from skglmmboot._limits import require_memory


def as_number(value: Any) -> Any:
    """Convert booleans to 0 and 1, since NumPy would add two of them as "or"."""
    is_boolean = getattr(getattr(value, "dtype", None), "kind", "") == "b"
    return value.astype(float) if is_boolean else value


def _plain(value: Any) -> Any:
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
    if not isinstance(other, pd.Series) or other.empty:
        return value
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


def _compare(name: str, left: Any, right: Any) -> Any:
    """Compare as R does. ``name`` is that of the ``ast`` operator, such as "LtE"."""
    if name in ("In", "NotIn"):
        if not np.ndim(left):
            return (left in right) == (name == "In")
        left = pd.Series(left)
        members = list(right) if pd.api.types.is_list_like(right) else [right]
        return left.isin([_comparable(one, left) for one in members]) == (name == "In")
    left, right = _comparable(left, right), _comparable(right, left)
    if name in ("Eq", "NotEq"):
        left, right = _plain(left), _plain(right)
    elif not all(
        getattr(getattr(v, "dtype", None), "ordered", True) for v in (left, right)
    ):
        raise TypeError(
            'its categories have no order. List them, as in a %in% c("p", "q")'
        )
    signs = {"NotEq": "ne", "LtE": "le", "GtE": "ge", "Is": "is_", "IsNot": "is_not"}
    return getattr(operator, signs.get(name, name.lower()))(left, right)


def _truth(value: Any) -> Any:
    if np.asarray(value).dtype.kind not in "fiub":
        raise TypeError("text is neither true nor false; compare it with a category")
    return value != 0


def _range(first: float, last: float) -> Any:
    require_memory(abs(last - first), "A range in the formula", "Shorten it")
    step = 1 if last >= first else -1
    return first + step * np.arange(int(abs(last - first)) + 1)


def _seq(first: float, last: float, by: float = 1) -> Any:
    return first + by * _range(0, int((last - first) / by + 1e-10))


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    chosen = np.where(_truth(test), _plain(yes), _plain(no))
    return pd.Series(chosen) if chosen.ndim == 1 else chosen


def _cbind(*values: Any, **named: Any) -> Any:
    columns = map(as_number, (*values, *named.values()))
    return np.column_stack(np.broadcast_arrays(*columns))


def _column(matrix: Any, number: int) -> Any:
    """Return R's ``matrix[, number]``."""
    columns = (
        list(matrix.values())
        if isinstance(matrix, Mapping)
        else np.atleast_2d(np.asarray(matrix).T)
    )
    return columns[number - 1]


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _as_numeric(x: Any) -> Any:
    """Return R's ``as.numeric``: floats, with dates as days since 1970."""
    if isinstance(getattr(x, "dtype", None), pd.CategoricalDtype):
        raise ValueError(
            "R would number the categories in an order that a frame may not keep. "
            'Give each its number, as in a.map({"low": 1, "high": 2}).astype(float), '
            "or for numerals write as.numeric(as.character(a))"
        )
    if getattr(getattr(x, "dtype", None), "kind", "") in ("M", "m"):
        days = x - (
            pd.Timestamp(0, tz=x.dt.tz) if x.dtype.kind == "M" else pd.Timedelta(0)
        )
        return days / pd.Timedelta(days=1)
    return x.astype(float) if np.ndim(x) else float(x)


def _summary(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a summary pool its arguments, as R's do. Missing values never reach it."""
    return lambda *values, na_rm=True: function(np.hstack(values))


def _of_formulaic(name: str) -> Callable[..., Any]:
    return lambda *args, **options: splines.formulaic_transforms()[name](
        *args, **options
    )


class _Contrasts:
    """Stands for formulaic's ``contr``, which is imported only if it is used."""

    def __getattr__(self, name: str) -> Any:
        return getattr(splines.formulaic_transforms()["contr"], name)


# These learn from the training rows, into the keyword ``_state``.
_LEARNING_NUMERIC: dict[str, Callable[..., Any]] = {
    **{name: _of_formulaic(name) for name in ("center", "scale", "standardize")},
    **{name: partial(splines.cubic, name) for name in ("cc", "cr", "cs")},
    "bs": splines.bs,
    "ns": splines.ns,
    "poly": splines.poly,
}
LEARNING: dict[str, Any] = {
    **_LEARNING_NUMERIC,
    **dict.fromkeys(("factor", "as_factor"), categories.factor),
    **dict.fromkeys(
        ("ordered", "as_ordered"), partial(categories.factor, ordered=True)
    ),
    "relevel": categories.relevel,
}
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(np, name)
        for name in [
            "sqrt",
            "abs",
            "exp",
            "exp2",
            "expm1",
            "log2",
            "log10",
            "log1p",
            "floor",
            "trunc",
            "sign",
        ]
    },
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh")},
    **{
        name: getattr(np, f"arc{name[1:]}")
        for name in ("asin", "acos", "atan", "asinh")
    },
    "ceiling": np.ceil,
    "round": lambda x, digits=0: np.round(x, digits),
    "log": _log,
    "exp10": partial(np.float_power, 10),
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "qlogis": logit,
    "plogis": expit,
}
# A row's value under these depends on the other rows.
OF_WHOLE_COLUMNS: dict[str, Callable[..., Any]] = {
    **{
        name: _summary(getattr(np, name))
        for name in ("mean", "median", "min", "max", "sum")
    },
    "sd": _summary(partial(np.std, ddof=1)),
    "var": _summary(partial(np.var, ddof=1)),
    "quantile": lambda x, probs, na_rm=True: np.quantile(x, probs),
    "lag": _of_formulaic("lag"),
}
_OTHERS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("I", "offset"), lambda value: value),
    **dict.fromkeys(("as_numeric", "as_double"), _as_numeric),
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
    "as_logical": _truth,
    "as_character": categories.as_character,
    "C": categories.coded,
    "hashed": categories.hashed,
    "interaction": categories.interaction,
    "dummy": categories.dummy,
    "ifelse": _ifelse,
    "c": lambda *values: [one for value in values for one in np.ravel(value).tolist()],
    "seq": _seq,
    "cbind": _cbind,
}
CONTRASTS = ("Treatment", "Poly", "Sum", "Helmert", "Diff")
FUNCTIONS = LEARNING | _ELEMENTWISE | OF_WHOLE_COLUMNS | _OTHERS
TAKE_NUMBERS = {*_LEARNING_NUMERIC, *_ELEMENTWISE}
MAKE_CATEGORIES = {*LEARNING.keys() - _LEARNING_NUMERIC.keys(), "C", "interaction"}
_OPERATIONS: dict[str, Any] = {
    "_number": as_number,
    "_power": _power,
    "_compare": _compare,
    "_range": _range,
    "_column": _column,
    "_And": lambda *values: reduce(operator.and_, map(_truth, values)),
    "_Or": lambda *values: reduce(operator.or_, map(_truth, values)),
    "_Not": lambda value: np.logical_not(_truth(value)),
}

_ADVICE = {
    ("s", "te", "ti", "lo", "rcs", "pspline"): "Write a spline as ns(x, df=4)",
    ("cut", "findInterval"): "Write factor(np.digitize(x, c(2, 5), right=TRUE))",
    ("is.na", "na.omit"): 'Fill missing values first, or set missing="drop"',
    ("trials", "weights"): "Write cbind(successes, failures), or set trials",
    ("Error", "strata", "cluster"): "Write a group's effect as (1 | group)",
    ("logit",): "Write qlogis(x)",
    ("paste", "paste0"): "Write interaction(a, b)",
    ("rank",): "Write x.rank()",
    ("droplevels",): "Leave it out: categories without rows are always dropped",
}


def is_known(name: str) -> bool:
    return name.replace(".", "_") in FUNCTIONS or name in CONTRASTS


def namespace(names: tuple[str, ...]) -> dict[str, Any]:
    """Return what code that holds these names may refer to."""
    scope = {"np": np, "contr": _Contrasts(), **_OPERATIONS, **FUNCTIONS}
    return scope | {
        n: splines.formulaic_transforms()[n] for n in CONTRASTS if n in names
    }


def describe_unknown(name: str) -> str:
    general = "Compute it as a column of X"
    if hasattr(np, name):
        general = f"Write np.{name}(...), or compute it as a column of X"
    advice = next((text for names, text in _ADVICE.items() if name in names), general)
    return f"the function {name!r} is not available. {advice}"
