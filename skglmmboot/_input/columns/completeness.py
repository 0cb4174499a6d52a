"""Leave out the rows of weight 0 and, with missing="drop", the incomplete ones."""

from collections.abc import Callable

import numpy as np

from skglmmboot._input.columns.checks import require_finite, require_finite_columns
from skglmmboot._input.columns.column import Column
from skglmmboot._input.columns.labels import missing_labels
from skglmmboot._messages import counted
from skglmmboot._typing import Array

_OR_DROP = ', or set missing="drop"'


class RowFilter:
    """A mask of the rows kept so far. Each check looks only at those rows."""

    def __init__(self, n_rows: int, drops_missing: bool) -> None:
        self.is_kept = np.ones(n_rows, dtype=bool)
        self.n_dropped = 0
        self._drops = drops_missing
        self._advice = _OR_DROP * (not drops_missing)

    @property
    def kept(self) -> Array | slice:
        """An index of the rows kept; a slice, which copies nothing, if that is all."""
        return slice(None) if self.is_kept.all() else np.flatnonzero(self.is_kept)

    def leave_out(self, is_absent: Array) -> None:
        self.is_kept &= ~is_absent

    def require_some(self) -> None:
        if not self.is_kept.any():
            raise ValueError(
                "No row is left: each has weight 0, no trials, or a missing value in "
                "a column that the model uses."
            )

    def _drop(self, is_missing: Array) -> None:
        if self._drops:
            self.n_dropped += int(np.count_nonzero(is_missing & self.is_kept))
            self.leave_out(is_missing)

    def _advice_on(self, values: Array) -> str:
        """Suggest dropping rows only for NaN: infinite values are never dropped."""
        return self._advice if np.isnan(values).any() else ""

    def check_vector(self, name: str, values: Array, where: str = "") -> None:
        if not np.isfinite(values).all():
            self._drop(np.isnan(values))
            kept = values[self.is_kept]
            require_finite(name, kept, where, self._advice_on(kept))

    def check_matrix(self, values: Array, name_of: Callable[[int], str]) -> None:
        if not np.isfinite(values).all():
            self._drop(np.asarray(np.isnan(values).any(axis=1)))
            kept = values[self.is_kept]
            require_finite_columns(kept, name_of, self._advice_on(kept))

    def check_labels(self, argument: str, column: Column) -> None:
        if not (is_missing := missing_labels(column)).any():
            return
        self._drop(is_missing)
        if count := np.count_nonzero(is_missing & self.is_kept):
            noun = "value" if argument in ("X", "y") else "label"
            raise ValueError(
                f"{argument}: {column.name!r} has {counted(count, f'missing {noun}')} "
                "(None, NaN, NA or infinity). Rows are never dropped silently: remove "
                f"them, or give them a {noun}{self._advice}."
            )

    def check_column(self, argument: str, column: Column) -> None:
        if column.kind in ("number", "boolean"):
            self.check_vector(argument, column.numbers, f", in {column.name!r}")
        else:
            self.check_labels(argument, column)
