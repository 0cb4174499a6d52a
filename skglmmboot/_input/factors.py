"""Grouping factors: where their labels come from, and their levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skglmmboot._input.columns.checks import is_integer, require, require_length
from skglmmboot._input.columns.column import Column, read_column
from skglmmboot._input.columns.containers import exact_values, foreign_frame
from skglmmboot._input.columns.labels import encode, match, warn_of_lookalikes
from skglmmboot._input.columns.table import Table
from skglmmboot._messages import listed
from skglmmboot._solver.algebra.operators import Grouping, combine_codes
from skglmmboot._typing import Array


@dataclass(frozen=True)
class Labels:
    """A factor's raw labels: one column, or several that it combines."""

    name: str
    is_named: bool
    columns: list[Column]
    positions: tuple[int, ...] = ()  # in X, if that is where they are


@dataclass(frozen=True)
class CodedFactor:
    """A factor over the rows of positive weight."""

    name: str
    is_named: bool
    positions: tuple[int, ...]
    grouping: Grouping
    levels: list[Array]  # per column of labels, each level's label

    def entropy(self, weights: Array) -> float:
        """Return the Shannon entropy -Σ p log p of the levels' shares p of the weight.

        Its exponential is an effective number of levels.
        """
        shares = np.bincount(self.grouping.index, weights) / weights.sum()
        return float(-shares @ np.log(shares))


def _default_name(index: int, n_factors: int) -> str:
    return "group" if n_factors == 1 else f"group{index}"


def _require_distinct(labels: list[Labels]) -> list[Labels]:
    names = [factor.name for factor in labels]
    sources = [frozenset(f.positions) or f.name for f in labels]
    if len(set(names)) < len(names) or len(set(sources)) < len(sources):
        raise ValueError(f"groups gives the same factor twice: {listed(names)}.")
    return labels


def labels_from_argument(groups: Any, n_rows: int) -> list[Labels]:
    """Read ``fit(groups=...)``: a label per row, or a column per factor."""
    if groups is None:
        return []
    if isinstance(groups, dict):
        groups = pd.DataFrame({k: exact_values(v) for k, v in groups.items()})
    if isinstance(groups, pd.MultiIndex):
        groups = groups.to_frame(index=False)
    if isinstance(groups, pd.DataFrame):
        named = list(groups.items())
    elif (frame := foreign_frame(groups)) is not None:
        named = [(name, frame[name]) for name in frame.columns]
    elif isinstance(groups, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        named = [(getattr(groups, "name", None), groups)]
    else:
        values = exact_values(groups)
        if values.ndim not in (1, 2) or values.size == 0:
            raise ValueError(
                "groups must hold one label per row, or one column of labels per "
                f"factor; got {groups!r:.80}. To name columns of X, use the "
                "estimator's groups parameter."
            )
        if values.ndim == 2 and len(values) != n_rows == values.shape[1]:
            raise ValueError(
                "groups has a row per factor, but needs a column per factor. Pass a "
                "data frame, a dict of columns, or np.column_stack([first, second])."
            )
        name = getattr(groups, "name", None)
        named = [(name, column) for column in values.reshape(len(values), -1).T]
    labels = []
    for index, (name, column) in enumerate(named):
        require_length("groups", len(column), n_rows)
        is_named = isinstance(name, str) and bool(name)
        name = str(name) if is_named else _default_name(index, len(named))
        labels.append(Labels(name, is_named, [read_column(name, column)]))
    return _require_distinct(labels)


def labels_from_columns(groups: Any, table: Table) -> list[Labels]:
    """Read the ``groups`` parameter: columns of X, and tuples of them."""
    single = isinstance(groups, str) or is_integer(groups)
    if not single and not isinstance(groups, list | tuple | np.ndarray | pd.Index):
        raise ValueError(
            "groups must be None, a column's name or position, or a list of them; got "
            f"a {type(groups).__name__}. Labels themselves go to fit(groups=...)."
        )
    entries = [groups] if single else list(groups)
    if len(entries) == table.n_rows > table.n_columns:
        raise ValueError(
            "The groups parameter names columns of X, but it has an entry per row. "
            "Labels themselves go to fit(groups=...)."
        )
    labels = []
    for index, entry in enumerate(entries):
        parts = entry if isinstance(entry, tuple | list) and entry else [entry]
        positions = tuple(table.position(part, "groups") for part in parts)
        is_named = all(map(table.is_named, positions))
        name = ":".join(map(table.name, positions))
        name = name if is_named else _default_name(index, len(entries))
        columns = [table.column(position) for position in positions]
        labels.append(Labels(name, is_named, columns, positions))
    return _require_distinct(labels)


def read_labels(label_columns: object, groups: object, table: Table) -> list[Labels]:
    """Read the labels from the named columns of X, or else from ``fit(groups=...)``."""
    labels = [] if label_columns is None else labels_from_columns(label_columns, table)
    if labels:
        refuse_second_labels(groups, label_columns)
        return labels
    return labels_from_argument(groups, table.n_rows)


def refuse_second_labels(groups: object, label_columns: object) -> None:
    if groups is not None:
        raise ValueError(
            f"Labels were given twice: in columns of X ({label_columns!r}) and as the "
            "groups argument. Use one or the other."
        )


def code_factor(labels: Labels, kept: Array | slice) -> CodedFactor:
    """Number the levels that the ``kept`` rows hold, in sorted order."""
    encoded = [encode(column.take(kept)) for column in labels.columns]
    for _, levels in encoded:
        warn_of_lookalikes(levels, labels.name)
    codes, levels_by_column = encoded[0][0], [encoded[0][1]]
    if len(encoded) > 1:
        codes, first_rows = combine_codes([column for column, _ in encoded])
        levels_by_column = [levels[column[first_rows]] for column, levels in encoded]
    if len(levels_by_column[0]) < 2:
        raise ValueError(
            f"groups: {labels.name!r} has a single level, from which no variance "
            "between groups can be estimated. Give at least 2 levels, or leave the "
            "factor out."
        )
    grouping = Grouping(codes, len(levels_by_column[0]))
    return CodedFactor(
        labels.name, labels.is_named, labels.positions, grouping, levels_by_column
    )


def match_levels(columns: Sequence[Column], levels: Sequence[Array]) -> Array:
    """Give each row's position among a fitted factor's levels; -1 for a new one."""
    if len(columns) == 1:
        return match(columns[0], levels[0])
    row_codes, level_codes = [], []
    for column, by_level in zip(columns, levels, strict=True):
        known_codes, known_distinct = pd.factorize(by_level)
        row_codes.append(match(column, known_distinct))
        level_codes.append(known_codes)
    rows = pd.MultiIndex.from_arrays(row_codes)
    return pd.MultiIndex.from_arrays(level_codes).get_indexer(rows)


def factor_index(key: Any, factors: Sequence[CodedFactor]) -> int | None:
    """Find a factor by its name, or by the columns that ``groups`` gave for it."""
    parts = key if isinstance(key, tuple) else (key,)
    names = [factor.name for factor in factors]
    if all(isinstance(part, str) for part in parts) and ":".join(parts) in names:
        return names.index(":".join(parts))
    if all(map(is_integer, parts)):
        for index, factor in enumerate(factors):
            if parts == (factor.positions or (index,)):
                return index
    return None


def find_factor(key: Any, factors: Sequence[CodedFactor], argument: str) -> int:
    if (index := factor_index(key, factors)) is not None:
        return index
    names = [factor.name for factor in factors]
    known = f"The factors are {listed(names)}." if names else "There are no groups."
    if argument != "random_slopes":
        known += " With a formula, any column that reaches the regressor may be named."
    raise ValueError(f"{argument} names the factor {key!r}, which is unknown. {known}")


def largest_entropy(factors: Sequence[CodedFactor], weights: Array) -> int:
    """Return the position of the factor of largest entropy; of near ties, the first."""
    if len(factors) == 1:
        return 0
    entropies = np.array([factor.entropy(weights) for factor in factors])
    return int(np.argmax(entropies > entropies.max() - 1e-10))


def find_factors(
    given: object, factors: Sequence[CodedFactor], argument: str
) -> list[int]:
    """Return the sorted positions of one factor, or of a list of distinct ones."""
    keys = given if isinstance(given, list) else [given]
    positions = sorted({find_factor(key, factors, argument) for key in keys})
    require(
        0 < len(positions) == len(keys), argument, "a list of distinct factors", given
    )
    return positions
