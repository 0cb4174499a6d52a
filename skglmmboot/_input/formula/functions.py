"""The functions that a formula may call."""

import inspect
import operator
from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from skglmmboot._input.formula import categories, splines
from skglmmboot._input.formula.operators import (
    FUZZ,
    OPERATIONS,
    as_number,
    compare_values,
    plain,
    truth,
    whole_steps,
)


def _seq(
    from_: float | None = None,
    to: float | None = None,
    by: float | None = None,
    length_out: float | None = None,
) -> Any:
    """Return R's ``seq``. Any three of its arguments give the fourth."""
    if any(np.asarray(one).ndim for one in (from_, to, by, length_out)):
        raise ValueError("the arguments of seq must be single numbers")
    if length_out is None:
        if to is None and by is None:
            from_, to = 1, from_
        first, last = (1 if end is None else end for end in (from_, to))
        if by is None:
            return whole_steps(first, last)
        if (last - first) * by < 0:
            raise ValueError("'by' has the wrong sign")
        clip = np.minimum if by > 0 else np.maximum
        return clip(first + by * whole_steps(0, (last - first) / by), last)
    if length_out < 1 or None not in (from_, to, by):
        raise ValueError("seq takes three arguments at most, and a length of 1 or more")
    steps = whole_steps(0, np.ceil(length_out) - 1)
    if from_ is not None and to is not None:
        return np.linspace(from_, to, len(steps))
    by = 1 if by is None else by
    if to is None:
        return (1 if from_ is None else from_) + by * steps
    return to - by * steps[::-1]


def _listed(*values: Any) -> list[Any]:
    return [one for value in values for one in np.ravel(value).tolist()]


def _c(*values: Any) -> Any:
    """Return R's ``c``. Numbers make an array, since ``2 *`` would repeat a list."""
    items = _listed(*values)
    return items if any(isinstance(one, str) for one in items) else np.array(items)


def _chosen(test: Any, yes: Any, no: Any) -> Any:
    chosen = np.where(truth(test), np.asarray(plain(yes)), np.asarray(plain(no)))
    return pd.Series(chosen) if chosen.ndim == 1 else chosen


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    """Return R's ``ifelse``. A missing value stays so, even among text."""
    chosen = _chosen(test, yes, no)
    is_missing = np.asarray(pd.isna(test)) | np.where(test, pd.isna(yes), pd.isna(no))
    if not is_missing.any():
        return chosen
    return pd.Series(chosen).mask(is_missing)


def _round(x: Any, digits: int = 0) -> Any:
    """Round as R does: to the nearer neighbour in floats, and a tie to the even one.

    NumPy scales first, which turns 0.15, held as slightly less, into a tie.
    """
    if operator.index(digits) == 0:
        return np.round(x)
    scale = 10.0**digits
    steps = np.floor(x * scale)
    below, above = steps / scale, np.ceil(x * scale) / scale
    is_up = (above - x < x - below) | ((above - x == x - below) & (steps % 2 == 1))
    rounded = np.where(np.isfinite(x), np.where(is_up, above, below), x)[()]
    return pd.Series(rounded) if isinstance(x, pd.Series) else rounded


def _of_one(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Refuse a second argument, which NumPy would overwrite with the result."""
    return lambda x: function(x)


def _cbind(*values: Any, **named: Any) -> Any:
    columns = map(as_number, (*values, *named.values()))
    return np.column_stack(np.broadcast_arrays(*columns))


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
        # In seconds, since nanoseconds reach only the years 1677 to 2262.
        origin = pd.Timestamp(0, tz=x.dt.tz) if x.dtype.kind == "M" else pd.Timedelta(0)
        return (x - origin.as_unit("s")) / pd.Timedelta(days=1).as_unit("s")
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
    "dummy": categories.dummy,
}
_OF_ONE_NUMBER: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "floor", "trunc", "sign")},
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1")},
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh")},
    **{
        name: getattr(np, f"arc{name[1:]}")
        for name in ("asin", "acos", "atan", "asinh")
    },
    "ceiling": np.ceil,
    "exp10": partial(np.float_power, 10),
    "qlogis": logit,
    "plogis": expit,
}
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: _of_one(function) for name, function in _OF_ONE_NUMBER.items()},
    "round": _round,
    "log": _log,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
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
    "as_logical": truth,
    "as_character": categories.as_character,
    "C": categories.coded,
    "hashed": categories.hashed,
    "interaction": categories.interaction,
    "ifelse": _ifelse,
    "c": _c,
    "seq": _seq,
    "cbind": _cbind,
}
CONTRASTS = ("Treatment", "Poly", "Sum", "Helmert", "Diff")
FUNCTIONS = LEARNING | _ELEMENTWISE | OF_WHOLE_COLUMNS | _OTHERS
TAKE_NUMBERS = {*_LEARNING_NUMERIC, *_ELEMENTWISE}
MAKE_CATEGORIES = {"factor", "as_factor", "ordered", "as_ordered", "relevel"}
MAKE_CATEGORIES |= {"C", "interaction"}
# What these meant before format 4. A model that was fitted with them keeps them.
_EARLIER: dict[str, Any] = {
    "_compare": compare_values,
    "_range": partial(whole_steps, fuzz=0),
    "seq": lambda first, last, by=1: (
        first + by * whole_steps(0, int((last - first) / by + FUZZ))
    ),
    "c": _listed,
    "ifelse": _chosen,
    "round": lambda x, digits=0: np.round(x, digits),
    "dummy": lambda x, level: (
        categories.as_character(x) == categories.as_text(level)
    ).astype(float),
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


def namespace(names: tuple[str, ...], is_earlier: bool) -> dict[str, Any]:
    """Return what code that holds these names may refer to."""
    scope = {"np": np, "contr": _Contrasts(), **OPERATIONS, **FUNCTIONS}
    scope |= _EARLIER if is_earlier else {}
    return scope | {
        n: splines.formulaic_transforms()[n] for n in CONTRASTS if n in names
    }


_signature = cache(inspect.signature)


def require_arguments(
    name: str, args: tuple[Any, ...], options: dict[str, Any]
) -> None:
    """Refuse the arguments that a function does not take, and name those it does."""
    signature = _signature(FUNCTIONS[name])
    state = {"_state": None} if "_state" in signature.parameters else {}
    try:
        signature.bind(*args, **options, **state)
    except TypeError:
        taken = ", ".join(
            "..." if one.kind is one.VAR_POSITIONAL else one.name.rstrip("_")
            for one in signature.parameters.values()
            if one.name != "_state"
        )
        usage = f"{name}({taken})".replace("_", ".")
        raise TypeError(f"the arguments must be those of {usage}") from None


def describe_unknown(name: str) -> str:
    general = "Compute it as a column of X"
    if hasattr(np, name):
        general = f"Write np.{name}(...), or compute it as a column of X"
    advice = next((text for names, text in _ADVICE.items() if name in names), general)
    return f"the function {name!r} is not available. {advice}"
