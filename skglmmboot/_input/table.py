"""Column-by-column access to X, so that labels never pass through floats."""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from skglmmboot._input.checks import as_floats, holds_text, is_integer, require_finite
from skglmmboot._input.containers import as_pandas, exact_values
from skglmmboot._limits import require_memory
from skglmmboot._messages import listed
from skglmmboot._typing import Array


class Table:
    """A data frame, an array or a sparse matrix.

    It ``may_be_empty`` of columns where groups alone make a model.
    """

    def __init__(self, X: Any, may_be_empty: bool = False) -> None:
        self.data = as_pandas(X)
        self.names: list[object] = []
        if isinstance(self.data, pd.DataFrame):
            self.names = self.data.columns.tolist()
            # scikit-learn ignores names of a subclass of str, such as NumPy's.
            kinds = set(map(type, self.names))
            if kinds - {str} and all(issubclass(kind, str) for kind in kinds):
                self.names = list(map(str, self.names))
                self.data = self.data.set_axis(self.names, axis=1)
        elif sparse.issparse(X):
            self.data = X if X.format in ("csr", "csc") else X.tocsr()
        else:
            self.data = exact_values(X)
        shape = self.data.shape
        if len(shape) != 2 or not shape[0] or not (shape[1] or may_be_empty):
            # scikit-learn words these errors as its users know them.
            check_array(self.data, dtype=None, accept_sparse=True, input_name="X")
        self.n_rows, self.n_columns = self.data.shape

    def name(self, position: int) -> str:
        return str(self.names[position]) if self.is_named(position) else f"x{position}"

    @cached_property
    def all_names(self) -> list[str]:
        return [self.name(position) for position in range(self.n_columns)]

    def is_categorical(self, position: int) -> bool:
        """Tell whether a frame's column holds text or categories."""
        if not isinstance(self.data, pd.DataFrame):
            return False
        column = self.column(position)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        is_dictionary = (
            isinstance(column.dtype, pd.ArrowDtype)
            and "dictionary" in column.dtype.name
        )
        return is_dictionary or (
            column.dtype.kind in "OSUT" and holds_text(exact_values(column))
        )

    def has_categories(self, positions: Sequence[int]) -> bool:
        if not isinstance(self.data, pd.DataFrame):
            return False
        dtypes = self.data.dtypes.tolist()
        return any(
            dtypes[j].kind not in "fiub" and self.is_categorical(j) for j in positions
        )

    def is_named(self, position: int) -> bool:
        return bool(self.names) and isinstance(self.names[position], str)

    def position(self, column: Any, argument: str) -> int:
        """Find a column that ``argument`` gives by name or by position."""
        if is_integer(column):
            if not -self.n_columns <= column < self.n_columns:
                raise ValueError(
                    f"{argument} names column {column}, but X has {self.n_columns} "
                    "columns."
                )
            return int(column) % self.n_columns
        if not isinstance(column, str):
            raise ValueError(
                f"{argument} must give columns of X by name or position; got "
                f"{column!r}."
            )
        names = self.all_names
        if names.count(column) == 1:
            return names.index(column)
        if not self.names:
            raise ValueError(
                f"{argument} names the column {column!r}, but X has no column names. "
                "Pass a data frame (in a Pipeline, call "
                'set_output(transform="pandas")), or give the column\'s position.'
            )
        hint = ""
        if any(name.endswith(f"__{column}") for name in names):
            hint = " Give the ColumnTransformer verbose_feature_names_out=False."
        raise ValueError(
            f"{argument} names the column {column!r}, which X does not have exactly "
            f"once. Its columns are {listed(names)}.{hint}"
        )

    def column(self, position: int) -> Any:
        if isinstance(self.data, pd.DataFrame):
            return self.data.iloc[:, position]
        if sparse.issparse(self.data):
            return self.data[:, [position]].toarray().ravel()
        return self.data[:, position]

    def select(self, positions: list[int]) -> Any:
        is_frame = isinstance(self.data, pd.DataFrame)
        return self.data.iloc[:, positions] if is_frame else self.data[:, positions]

    def numbers(self, positions: Sequence[int], argument: str = "X") -> Array:
        """Return these columns as finite floats. The result may be a view of X."""
        everything = list(positions) == list(range(self.n_columns))
        if isinstance(self.data, pd.DataFrame):
            frame = self.data if everything else self.data.take(positions, axis=1)
            values = self._frame_numbers(frame, positions)
        else:
            values = self.data if everything else self.data[:, list(positions)]
            if values.dtype.kind == "c":
                raise ValueError("Complex data not supported in X.")
            if sparse.issparse(values):
                self._require_dense_memory(len(positions))
                values = values.toarray()
            if values.dtype.kind not in "fiub":
                self._refuse_text([holds_text(c) for c in values.T], positions)
            values = as_floats(values)
        finite = np.isfinite(values)
        if not finite.all():
            names = map(self.name, compress(positions, map(np.any, ~finite.T)))
            require_finite(argument, values, f", in {listed(names)}")
        return values

    def _frame_numbers(self, frame: pd.DataFrame, positions: Sequence[int]) -> Array:
        dtypes = frame.dtypes.tolist()
        if all(isinstance(d, np.dtype) and d.kind in "fiub" for d in dtypes):
            return frame.to_numpy(dtype=np.float64)
        self._require_dense_memory(sum(isinstance(d, pd.SparseDtype) for d in dtypes))
        if any(dtype.kind == "c" for dtype in dtypes):
            raise ValueError("Complex data not supported in X.")
        columns = [exact_values(column) for _, column in frame.items()]
        is_text = [
            isinstance(dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.IntervalDtype)
            or dtype.kind in "Mm"
            or holds_text(column)
            for dtype, column in zip(dtypes, columns, strict=True)
        ]
        self._refuse_text(is_text, positions)
        return np.column_stack([as_floats(column) for column in columns])

    def _require_dense_memory(self, n_columns: int) -> None:
        require_memory(
            3.0 * self.n_rows * n_columns,
            f"A dense copy of sparse X ({self.n_rows:,} x {n_columns:,})",
            "Pass a many-level category through groups instead of one-hot columns",
        )

    def _refuse_text(self, is_text: Sequence[bool], positions: Sequence[int]) -> None:
        if any(is_text):
            names = map(self.name, compress(positions, is_text))
            raise ValueError(
                f"X has text, categories or dates in {listed(names)}, where numbers "
                "are "
                "needed. Text and categories are coded only if a data frame holds them "
                "in fit. Name a column of group labels in the groups parameter."
            )
