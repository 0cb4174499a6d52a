"""One column of group labels: its levels, and look-ups among known levels."""

import unicodedata
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from skglmmboot._input.columns.column import Column
from skglmmboot._input.columns.containers import is_plain
from skglmmboot._input.columns.dates import DATES, DURATIONS, typed_dates
from skglmmboot._messages import listed, warn
from skglmmboot._typing import Array
from skglmmboot.exceptions import LabelWarning

# Up to about this many labels, a dict finds them sooner than pandas builds an index.
_FEW_LABELS = 300


def missing_labels(column: Column) -> Array:
    """Tell which rows have no label. Infinity counts as missing."""
    if column.kind == "number" and column.values.dtype.kind in "fO":
        return ~np.isfinite(column.numbers)
    return column.missing


def encode(
    column: Column, argument: str = "groups", in_own_order: bool = False
) -> tuple[Array, Array]:
    """Return codes, -1 where missing, and the levels: sorted, or as a type has them."""
    if column.values.dtype.kind == "f":
        _check_float_digits(column.values, column.name, argument)
    try:
        codes, distinct = column.factorized
    except TypeError as error:
        raise ValueError(
            f"{argument}: labels of {column.name!r} must be hashable."
        ) from error
    levels = _canonical(distinct)
    if len(levels) == 1 or (in_own_order and column.order != "sorted"):
        return codes, levels.copy()  # which may be a view of the user's categories
    if levels.dtype != object:
        levels, rank = np.unique(levels, return_inverse=True)
        return np.append(rank, -1)[codes], levels
    try:
        order = levels.argsort()
    except TypeError:
        order = np.argsort([f"{type(level).__name__} {level}" for level in levels])
    return np.append(order.argsort(), -1)[codes], levels[order]


def match(column: Column, known: Array, argument: str = "groups") -> Array:
    """Find each row's label among the known ones; -1 where it is new or missing."""
    present = ~missing_labels(column)
    positions = np.full(len(column), -1)
    if present.any():
        whole = column if present.all() else column.take(present)
        codes, distinct = encode(whole, argument)
        positions[present] = _look_up(distinct, known, column.name, argument)[codes]
    return positions


def _canonical(distinct: Any) -> Array:
    """Give equal labels one type: 7.0 is 7, a date is its midnight, a zone is UTC."""
    if isinstance(getattr(distinct, "dtype", None), pd.DatetimeTZDtype):
        distinct = distinct.tz_convert(None)
    levels = np.asarray(distinct)
    if levels.dtype.kind in "SUT":
        return levels.astype(object)
    if levels.dtype == object and len(levels) and not isinstance(levels[0], str):
        if all(isinstance(level, DATES) for level in levels):
            return typed_dates(levels, in_utc=True).dt.tz_localize(None).to_numpy()
        if all(isinstance(level, DURATIONS) for level in levels):
            return typed_dates(levels).to_numpy()
        if all(isinstance(level, Number | np.bool_) for level in levels):
            narrowed = np.array(levels.tolist())
            if narrowed.tolist() == levels.tolist():
                levels = narrowed
    whole = levels.dtype.kind == "f" and (np.rint(levels) == levels).all()
    if levels.dtype == bool or (whole and (np.abs(levels) < 2.0**63).all()):
        return levels.astype(np.int64)
    return levels


def _check_float_digits(labels: Array, name: str, argument: str) -> None:
    exact_up_to = 2.0 ** (np.finfo(labels.dtype).nmant + 1)
    if (np.abs(labels[np.isfinite(labels)]) >= exact_up_to).any():
        where = " or in fit(groups=...)" if argument == "groups" else ""
        warn(
            LabelWarning,
            f"{argument}: labels of {name!r} are {labels.dtype} numbers too large to "
            "keep their last digits, so distinct ids may have merged. Keep them as "
            f"integers or text, in a data frame{where}.",
        )


def _spelling(level: Any) -> str:
    """Return a label as text, without case, surrounding space or padding zeros."""
    if isinstance(level, bytes):
        level = level.decode(errors="replace")
    text = str(level)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    text = text.strip().casefold()
    if text[:1].isalpha():
        return text
    whole, _, fraction = text.partition(".")
    is_whole_number = whole.lstrip("-").isdecimal() and not fraction.strip("0")
    return whole.lstrip("0") if is_whole_number else text


def warn_of_lookalikes(levels: Array, name: str, argument: str = "groups") -> None:
    """Warn of levels that differ only in case, whitespace, padding or type."""
    if levels.dtype != object:
        return
    first_seen: dict[str, Any] = {}
    pairs = [
        (first, level)
        for level in levels
        if (first := first_seen.setdefault(_spelling(level), level)) is not level
    ]
    if pairs:
        warn(
            LabelWarning,
            f"{argument}: {name!r} has labels that differ only in case, whitespace, "
            f"padding or type, and they count as different levels: "
            f"{listed(pairs)}. If they are the same, clean the labels first.",
        )


def _kind(levels: Array) -> str:
    if levels.dtype == object:
        return "text" if isinstance(levels[0], str) else type(levels[0]).__name__
    return {"M": "dates", "m": "durations"}.get(levels.dtype.kind, "numbers")


def _as_objects(levels: Array) -> list[Any]:
    """List labels as objects, which compare exactly across types and units of time."""
    return (pd.Index(levels) if levels.dtype.kind in "Mm" else levels).tolist()


def _look_up(new: Array, known: Array, name: str, argument: str) -> Array:
    """Find distinct labels among the known ones; -1 where they are new."""
    is_quick = len(new) + len(known) <= _FEW_LABELS and is_plain(new)
    if new.dtype == known.dtype and not is_quick:
        positions = pd.Index(known).get_indexer(pd.Index(new))
    else:
        by_label = {label: index for index, label in enumerate(_as_objects(known))}
        positions = np.array([by_label.get(label, -1) for label in _as_objects(new)])
    unknown = new[positions < 0]
    if not len(unknown):
        return positions
    if len(unknown) == len(new) and _kind(new) != _kind(known):
        raise ValueError(
            f"{argument}: labels of {name!r} were {_kind(known)} in fit, such as "
            f"{listed(_as_objects(known[:1]))}, but are {_kind(new)} now, such as "
            f"{listed(_as_objects(new[:1]))}, so none would match. Convert them to the "
            "same type."
        )
    if pairs := _near_misses(unknown, known):
        warn(
            LabelWarning,
            f"{argument}: labels of {name!r} count as new levels, though they differ "
            "from levels seen in fit only in case, whitespace, type or rounding: "
            f"{listed(pairs)}. If they are the same, write them alike.",
        )
    return positions


def _near_misses(unknown: Array, known: Array) -> list[tuple[Any, Any]]:
    """Pair new labels with known ones that differ only in spelling or rounding."""
    if object in (unknown.dtype, known.dtype):
        spell = _spelling
    elif unknown.dtype.kind == known.dtype.kind == "f":
        spell = np.float32  # type: ignore[assignment]
    else:
        return []
    by_spelling = {spell(level): level for level in known.tolist()}
    spelled = ((label, spell(label)) for label in unknown.tolist())
    return [(label, by_spelling[key]) for label, key in spelled if key in by_spelling]
