"""Read and edit users' arrays, sparse matrices, and frames of any library."""

import copy
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from skglmmboot._input.columns.dates import in_zone
from skglmmboot._typing import Array, Metadata


def _foreign(data: Any) -> Any:
    """Wrap a polars or Arrow table or column; give None for anything else."""
    if isinstance(data, np.ndarray | pd.DataFrame | pd.Series | list):
        return None
    if isinstance(data, nw.Series | nw.DataFrame):
        return data
    if arrow := nw.dependencies.get_pyarrow():
        if isinstance(data, arrow.Array):
            data = arrow.chunked_array([data])
        elif isinstance(data, arrow.RecordBatch):
            data = arrow.Table.from_batches([data])
    wrapped = nw.from_native(
        data, eager_only=True, allow_series=True, pass_through=True
    )
    return None if wrapped is data else wrapped


def _column_values(column: Any) -> Array:
    # Some containers fill a null's place with a real value.
    values, is_null = column.to_numpy(), column.is_null().to_numpy()
    if is_null.any():
        if values.dtype.kind in "Mm":
            return np.where(is_null, np.array("NaT", values.dtype), values)
        if column.dtype.is_integer():  # floats would lose a long id's last digits
            return np.array(column.to_list(), dtype=object)
        values = values.astype(object)
        values[is_null] = None
    return values


def foreign_frame(data: Any) -> Any:
    """Wrap a polars or Arrow table; give None for anything else."""
    return frame if isinstance(frame := _foreign(data), nw.DataFrame) else None


def unpacked(data: Any) -> tuple[Any, bool]:
    """Return a column as a NumPy or pandas array.

    Also tell whether its type makes it categories without giving them an order.
    """
    if isinstance(data, pd.Series | pd.Index):
        data = data.values if isinstance(data.dtype, np.dtype) else data.array
    if isinstance(data, pd.arrays.SparseArray):
        return np.asarray(data), False
    if isinstance(data, pd.api.extensions.ExtensionArray):
        if not isinstance(data.dtype, pd.ArrowDtype):
            return data, False
        data = data.__arrow_array__()
    if (column := _foreign(data)) is None:
        return exact_values(data), False
    if column.dtype.is_nested():
        return np.fromiter(column.to_list(), object, len(column)), False
    arrow, native = nw.dependencies.get_pyarrow(), column.to_native()
    if column.implementation.is_pyarrow() and arrow.types.is_dictionary(native.type):
        return _decoded_dictionary(native)
    values = _column_values(column)
    if column.dtype == nw.Enum:
        return pd.Categorical(values, column.dtype.categories, ordered=True), False
    if zone := getattr(column.dtype, "time_zone", None):
        return in_zone(values, zone), False
    return values, column.dtype == nw.Categorical


def _decoded_dictionary(column: Any) -> tuple[Any, bool]:
    """Unpack a chunked Arrow dictionary. Each chunk may list other categories."""
    arrow, value_type = nw.dependencies.get_pyarrow(), column.type.value_type
    dictionaries = [chunk.dictionary for chunk in column.chunks]
    entries, _ = unpacked(arrow.chunked_array(dictionaries, value_type))
    entry_codes, categories = pd.factorize(entries)
    by_chunk = np.split(entry_codes, np.cumsum(list(map(len, dictionaries)), dtype=int))
    codes = [
        np.append(chunk_codes, -1)[chunk.indices.cast("int64").fill_null(-1).to_numpy()]
        for chunk, chunk_codes in zip(column.chunks, by_chunk, strict=False)
    ]
    values = pd.Categorical.from_codes(
        np.concatenate([np.empty(0, int), *codes]), categories, column.type.ordered
    )
    # Unless it is ordered, a dictionary lists its values as they happened to come.
    return values, not column.type.ordered


def exact_values(data: Any) -> Array:
    """Convert to an array without turning numbers to text or integers to floats."""
    if isinstance(data, list | tuple):
        return np.array(data, dtype=object)
    if np.ma.isMaskedArray(data):
        return np.where(np.ma.getmaskarray(data), None, data.data)  # type: ignore[call-overload]
    if isinstance(data, pd.Series) and isinstance(data.dtype, pd.ArrowDtype):
        data = data.array.__arrow_array__()
    if isinstance(foreign := _foreign(data), nw.Series):
        return _column_values(foreign)
    if foreign is not None:
        return np.column_stack([_column_values(foreign[n]) for n in foreign.columns])
    return np.asarray(data)


def is_plain(values: Any) -> bool:
    """Tell whether it is a NumPy array of numbers or of Python's own strings.

    Those need no pandas object around them, which is slow to make for a few values.
    """
    if not isinstance(values, np.ndarray):
        return False
    if values.dtype == object:
        return set(map(type, values)) <= {str}
    return values.dtype.kind in "fiub"


def as_list(values: Any) -> list[Any]:
    """List a column's values as pandas does: its times, for one, are Timestamps."""
    is_ready = is_plain(values) or not isinstance(values, np.ndarray)
    return (values if is_ready else pd.Series(values)).tolist()


def take_rows(X: Any, rows: Array | slice) -> Any:
    if isinstance(X, pd.DataFrame | pd.Series):
        return X.iloc[rows].reset_index(drop=True)
    if (foreign := _foreign(X)) is not None:
        return foreign[rows].to_native()
    if sparse.issparse(X):
        return X.tocsr()[rows]
    return (exact_values(X) if isinstance(X, list | tuple) else X)[rows]


def take_metadata(metadata: Metadata, n_rows: int, rows: Array | slice) -> Metadata:
    """Take rows of the entries that have a value per row; keep the others whole."""

    def taken(value: Any) -> object:
        if isinstance(value, dict):
            return take_metadata(value, n_rows, rows)
        if (
            isinstance(value, list)
            and (numbers := np.array(value)).dtype.kind in "fiub"
        ):
            value = numbers
        return take_rows(value, rows) if np.shape(value)[:1] == (n_rows,) else value

    return {name: taken(value) for name, value in metadata.items()}


def private_copy(X: Any) -> Any:
    """Copy X for transformers, which may work in place; Arrow memory is immutable."""
    return X if _foreign(X) is not None else copy.deepcopy(X)


def with_column(X: Any, position: int, values: Any, keep_type: bool) -> Any:
    """Return dense X with a column set to one value, or to one per row.

    With ``keep_type`` the column stays of its type if that holds the values exactly.
    """
    if (frame := _foreign(X)) is not None:
        name, backend = frame.columns[position], frame.implementation
        if np.asarray(values).dtype.kind in "Mm":  # nanoseconds would become integers
            values = pd.Series(np.ravel(values)).to_numpy(object)
        items = np.broadcast_to(values, len(frame)).tolist()
        if np.asarray(values).dtype == object:  # old polars cannot read a Timedelta
            items = [
                v.to_pytimedelta() if isinstance(v, pd.Timedelta) else v for v in items
            ]
        new = nw.new_series(name, items, backend=backend)
        if keep_type:
            new = _cast_if_exact(new, frame.schema[name])
        return frame.with_columns(new).to_native()
    if isinstance(X, pd.DataFrame):
        X, dtype = X.copy(deep=False), X.dtypes.iloc[position]
        # pandas would take a tuple for a value per row.
        column = pd.Series(
            [values] * len(X) if isinstance(values, tuple) else values, X.index
        )
        if isinstance(dtype, pd.CategoricalDtype):
            categories = dtype.categories.union(column.dropna().unique(), sort=False)
            column = column.astype(pd.CategoricalDtype(categories, dtype.ordered))
        elif keep_type and _holds(dtype, column):
            column = column.astype(dtype)
        X.isetitem(position, column)
        return X
    values = np.asarray(values)
    if (
        keep_type
        and X.dtype.kind in "fiub"
        and _holds(X.dtype, pd.Series(values.ravel()))
    ):
        X = X.copy()
    else:
        X = X.astype(
            float if {X.dtype.kind, values.dtype.kind} <= set("fiub") else object
        )
    X[:, position] = values
    return X


def _holds(dtype: object, values: pd.Series) -> bool:
    try:
        return bool((values.astype(dtype) == values).all())
    except (ValueError, TypeError, OverflowError):
        return False


def _cast_if_exact(column: Any, dtype: object) -> Any:
    try:
        cast = column.cast(dtype)
    except (ValueError, NotImplementedError, nw.exceptions.NarwhalsError):
        return column
    return cast if cast.to_list() == column.to_list() else column
