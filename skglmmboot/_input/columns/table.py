"""X, column by column: each is read when it is first asked for, and only then."""

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from skglmmboot._input.columns import containers
from skglmmboot._input.columns.checks import as_floats, is_integer
from skglmmboot._input.columns.column import Column, read_column
from skglmmboot._limits import require_memory
from skglmmboot._messages import listed
from skglmmboot._typing import Array


class Table:
    """A data frame of any library, an array or a sparse matrix.

    ``may_be_empty`` allows X without columns, for a model of groups alone.
    """

    def __init__(self, X: Any, may_be_empty: bool = False) -> None:
        self.data = X
        self._foreign = containers.foreign_frame(X)
        self._columns: dict[int, Column] = {}
        self._changed: set[int] = set()  # columns whose records differ from the data
        self.names: list[object] = []
        self.is_frame = self._foreign is not None or isinstance(X, pd.DataFrame)
        if self._foreign is not None:
            self.names = list(self._foreign.columns)
        elif self.is_frame:
            self.names = X.columns.tolist()
            # scikit-learn ignores names of a subclass of str, such as NumPy's.
            kinds = set(map(type, self.names))
            if kinds - {str} and all(issubclass(kind, str) for kind in kinds):
                self.names = list(map(str, self.names))
                self.data = X.set_axis(self.names, axis=1)
        elif sparse.issparse(X):
            self.data = X if X.format in ("csr", "csc") else X.tocsr()
        elif isinstance(X, dict) or hasattr(X, "collect"):
            raise ValueError(
                f"X must be a data frame or an array; got a {type(X).__name__}. Pass "
                f"{'pd.DataFrame(X)' if isinstance(X, dict) else 'X.collect()'}."
            )
        else:
            self.data = containers.exact_values(X)
        shape = self.data.shape
        if len(shape) != 2 or not shape[0] or not (shape[1] or may_be_empty):
            # scikit-learn words these errors as its users know them.
            refused = np.empty(shape) if self.is_frame else self.data
            check_array(refused, dtype=None, accept_sparse=True, input_name="X")
        self.n_rows, self.n_columns = shape

    @property
    def header(self) -> object:
        """What scikit-learn needs to check the columns' names and number."""
        if self.data is None or self._foreign is not None:
            return pd.DataFrame(
                np.empty((0, self.n_columns)), columns=self.names or None
            )
        return self.data

    def name(self, position: int) -> str:
        return str(self.names[position]) if self.is_named(position) else f"x{position}"

    @cached_property
    def all_names(self) -> tuple[str, ...]:
        return tuple(self.name(position) for position in range(self.n_columns))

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

    def column(self, position: int) -> Column:
        if position not in self._columns:
            if self._foreign is not None:
                raw = self._foreign.get_column(self.names[position])
            elif self.is_named(position) and self.data.columns.is_unique:
                raw = self.data[self.names[position]]  # twice as fast as by position
            elif self.is_frame:
                raw = self.data.iloc[:, position]
            elif sparse.issparse(self.data):
                raw = self.data[:, [position]].toarray().ravel()
            else:
                raw = self.data[:, position]
            self._columns[position] = read_column(self.name(position), raw)
        return self._columns[position]

    def has_categories(self, positions: Sequence[int]) -> bool:
        if not self.is_frame or self._is_block(positions):
            return False
        self._require_dense_memory(positions, self.n_rows)
        return any(self.column(j).kind == "category" for j in positions)

    def numbers(
        self, positions: Sequence[int], rows: Array | slice = slice(None)
    ) -> Array:
        """Return these columns as floats, NaN if missing. It may be a view of X."""
        is_whole = list(positions) == list(range(self.n_columns))
        if not self._is_block(positions):
            self._require_dense_memory(positions, self.n_rows)
            columns = [self.column(position) for position in positions]
            require_numeric(columns)
            return np.column_stack([column.numbers[rows] for column in columns])
        if self.is_frame and len(positions):
            frame = self.data if is_whole else self.data.take(positions, axis=1)
            return frame.to_numpy(dtype=np.float64)[rows]
        if not len(positions):
            return np.empty((self.n_rows, 0))[rows]
        values = self.data[rows] if is_whole else self.data[rows][:, list(positions)]
        if values.dtype.kind == "c":
            raise ValueError("Complex data not supported in X.")
        if sparse.issparse(values):
            self._require_dense_memory(positions, values.shape[0])
            values = values.toarray()
        if values.dtype.kind not in "fiub":
            # Any other object gets NumPy's TypeError, as scikit-learn expects.
            require_numeric(c for c in map(self.column, positions) if c.kind != "other")
        return as_floats(values)

    @cached_property
    def _types(self) -> list[object]:
        return self.data.dtypes.tolist() if isinstance(self.data, pd.DataFrame) else []

    def _is_block(self, positions: Sequence[int]) -> bool:
        """Tell whether NumPy can convert the columns at once, as wide data need."""
        if self.data is None or self._foreign is not None:
            return not len(positions)
        if not self._changed.isdisjoint(positions):
            return False
        types = [self._types[j] for j in positions] if self.is_frame else []
        return all(isinstance(t, np.dtype) and t.kind in "fiub" for t in types)

    def _require_dense_memory(self, positions: Sequence[int], n_rows: int) -> None:
        n_columns = len(positions) * sparse.issparse(self.data)
        if self._types:
            n_columns = sum(
                isinstance(self._types[j], pd.SparseDtype) for j in positions
            )
        require_memory(
            3.0 * n_rows * n_columns,
            f"A dense copy of sparse X ({n_rows:,} x {n_columns:,})",
            "Pass a many-level category through groups instead of one-hot columns",
        )

    def detached(self, positions: Iterable[int]) -> Self:
        """Return a table of only these columns, with no reference to X itself."""
        columns = {position: self.column(position) for position in positions}
        return self._holding(columns, self.n_rows)

    def with_records(self, columns: dict[int, Column]) -> Self:
        """Return a copy in which these columns replace those at their positions."""
        table = copy.copy(self)
        vars(table).update(_columns=self._columns | columns, _changed=set(columns))
        return table

    def records(self) -> list[Column]:
        """List the columns that have been read."""
        return list(self._columns.values())

    def _holding(self, columns: dict[int, Column], n_rows: int) -> Self:
        table = copy.copy(self)
        vars(table).update(data=None, _foreign=None, _types=[], _columns=columns)
        table.n_rows = n_rows
        return table

    def take(self, rows: Array | slice) -> "Table":
        if self.data is None:
            columns = {j: column.take(rows) for j, column in self._columns.items()}
            return self._holding(columns, len(np.empty((self.n_rows, 0))[rows]))
        taken = containers.take_rows(self.data, rows)
        return Table(taken.toarray() if sparse.issparse(taken) else taken, True)

    def replacing(self, position: int, values: object, keep_type: bool) -> "Table":
        """Set a column to one value or to one per row, in rows that have been taken."""
        if self.data is not None:
            return Table(containers.with_column(self.data, position, values, keep_type))
        is_one = not isinstance(values, list | np.ndarray)
        column = read_column(
            self.name(position), pd.Series([values] if is_one else values)
        )
        if is_one:
            column = column.take(np.zeros(self.n_rows, dtype=int))
        return self._holding(self._columns | {position: column}, self.n_rows)


def as_table(X: object, may_be_empty: bool = False) -> Table:
    return X if isinstance(X, Table) else Table(X, may_be_empty)


def require_numeric(columns: Iterable[Column]) -> None:
    if names := [column.name for column in columns if not column.is_numeric]:
        raise ValueError(
            f"X has text, categories or dates in {listed(names)}, where real numbers "
            "are needed. Convert them to numbers: text and categories are coded only "
            "if a data frame holds them in fit, and group labels only if the groups "
            "parameter names their column."
        )
