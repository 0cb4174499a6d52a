"""From raw columns to features, where X has categories or the model a formula."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from skglmmboot._input import labels
from skglmmboot._input.checks import require_finite
from skglmmboot._input.formula import matrices
from skglmmboot._input.formula.matrices import MatrixState
from skglmmboot._input.table import Table
from skglmmboot._limits import require_memory
from skglmmboot._messages import listed, warn
from skglmmboot._typing import Array
from skglmmboot.exceptions import ManyCategoriesWarning, UnknownCategoryWarning

# With more categories than this, or fewer rows in each, a column may be labels.
_MANY_CATEGORIES, _FEW_ROWS = 50, 3
# A column's categories, the reference first; their shares of the training rows; and
# whether its type, and not the formula, made it categorical.
Categories = tuple[Array, Array, bool]
# Raw columns by name: numbers, or codes among the categories with -1 for a new one.
Columns = dict[str, Array]


@dataclass(frozen=True)
class Encoding:
    """Its fields are fitted state."""

    inputs: list[str]  # the raw columns that the features come from
    categories: dict[str, Categories]
    # With a formula: each of its parts, and the features that its columns are.
    parts: list[tuple[MatrixState, list[int]]]
    names: list[str]  # the features with coefficients, then those with only slopes
    sources: list[list[str]]  # per feature, its raw columns
    terms: dict[str, list[int]]  # the features of each fixed term

    def features(
        self, table: Table, positions: list[int], handle_unknown: str
    ) -> Array:
        """Encode new rows, whose ``inputs`` are at these positions."""
        columns = {}
        for name, position in zip(self.inputs, positions, strict=True):
            if name not in self.categories:
                columns[name] = table.numbers([position])[:, 0]
                continue
            codes, distinct = labels.encode(table.column(position), name, "X")
            found = labels.look_up(distinct, self.categories[name][0], name, "X")
            columns[name] = found[codes]
            if (found < 0).any():
                _object_to_unknown(name, distinct[found < 0], handle_unknown)
        return self.checked(self._averaged(columns, table.n_rows))

    def _averaged(self, columns: Columns, n_rows: int) -> Array:
        """Give a row with a new category the training rows' average of its features."""
        name = next((n for n in self.categories if (columns[n] < 0).any()), None)
        if name is None:
            return self.encode(columns, n_rows)
        is_new, shares = columns[name] < 0, self.categories[name][1]
        features = self._averaged(
            columns | {name: np.maximum(columns[name], 0)}, n_rows
        )
        new, n_new = (
            {n: values[is_new] for n, values in columns.items()},
            int(is_new.sum()),
        )
        features[is_new] = sum(
            share * self._averaged(new | {name: np.full(n_new, code)}, n_new)
            for code, share in enumerate(shares)
        )
        return features

    def encode(self, columns: Columns, n_rows: int) -> Array:
        subject = f"X, with its categories coded in {len(self.names):,} columns,"
        if len(self.names) > 4 * len(self.inputs):
            require_memory(
                3.0 * n_rows * len(self.names),
                subject,
                "Name a column of many levels in groups",
            )
        features = np.zeros((n_rows, len(self.names)))
        if self.parts:
            frame = as_frame(columns, self.categories, n_rows)
            for state, targets in self.parts:
                if targets:
                    features[:, targets] = matrices.evaluate(state, frame).values
            return features
        for name, targets in self.terms.items():
            if name in self.categories:
                rows = np.flatnonzero(columns[name])
                features[
                    rows, np.array(targets, dtype=int)[columns[name][rows] - 1]
                ] = 1.0
            else:
                features[:, targets[0]] = columns[name]
        return features

    def checked(self, features: Array) -> Array:
        if not (finite := np.isfinite(features)).all():
            names = compress(self.names, map(np.any, ~finite.T))
            require_finite("X", features, f", in {listed(names)}")
        return features


def _object_to_unknown(name: str, unknown: Array, handle_unknown: str) -> None:
    if handle_unknown == "error":
        raise ValueError(
            f"X: {name!r} has unknown categories, not seen in fit: "
            f'{listed(unknown.tolist())}. Set handle_unknown="marginalize" to give '
            "them the average effect."
        )
    warn(
        UnknownCategoryWarning,
        f"X: {name!r} has categories not seen in fit. They get the training rows' "
        'average effect; handle_unknown="error" would name them.',
    )


def as_frame(
    columns: Columns, categories: Mapping[str, Categories], n_rows: int
) -> pd.DataFrame:
    """Give formulaic the columns. Numbers that ``C`` codes stay usable as numbers."""
    frame = dict(columns)
    for name, (levels, _, is_typed) in categories.items():
        index = pd.Index(levels, tupleize_cols=False)
        frame[name] = (
            pd.Categorical.from_codes(frame[name], index)
            if is_typed
            else levels[frame[name]]
        )
    return pd.DataFrame(frame, index=range(n_rows))


def read_columns(
    table: Table,
    positions: list[int],
    coded: Collection[str],
    rows: Array,
    weights: Array,
) -> tuple[Columns, dict[str, Categories]]:
    """Read these training rows, and learn the categories, also of ``coded`` columns."""
    columns, categories = {}, {}
    for position in positions:
        name, raw = table.name(position), table.column(position)
        if name in columns:
            raise ValueError(f"X has more than one column named {name!r}.")
        is_typed = table.is_categorical(position)
        if not is_typed and name not in coded:
            columns[name] = table.numbers([position])[rows, 0]
            continue
        codes, levels = labels.encode(raw, name, "X")
        labels.warn_of_lookalikes(levels, name, "X")
        present, first_rows, codes = np.unique(
            codes[rows], return_index=True, return_inverse=True
        )
        order = np.arange(len(present))
        if isinstance(raw.dtype, pd.CategoricalDtype):
            order = np.argsort(raw.array.codes[rows[first_rows]])
        columns[name] = np.argsort(order)[codes]
        shares = np.bincount(columns[name], weights) / weights.sum()
        categories[name] = levels[present[order]], shares, is_typed
        if len(order) > min(_MANY_CATEGORIES, max(10, len(rows) / _FEW_ROWS)):
            warn(
                ManyCategoriesWarning,
                f"X: {name!r} has very many categories, each with a coefficient of its "
                "own. If they are subjects, items or the like, name it in groups.",
            )
    return columns, categories


def treatment_coding(inputs: list[str], categories: dict[str, Categories]) -> Encoding:
    """Code each categorical column against its first category."""
    names: list[str] = []
    sources, terms = [], {}
    for name in inputs:
        own = [name]
        if name in categories:
            own = [f"{name}[T.{level}]" for level in categories[name][0][1:]]
        terms[name] = list(range(len(names), len(names) + len(own)))
        names += own
        sources += [[name]] * len(own)
    return Encoding(inputs, categories, [], names, sources, terms)
