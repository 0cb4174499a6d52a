"""Digests of a run's data and settings, equal across machines and containers."""

import hashlib
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skglmmboot._inference.full_fit import FullFit
from skglmmboot._input.columns.checks import is_number
from skglmmboot._input.columns.column import Column
from skglmmboot._input.columns.containers import exact_values
from skglmmboot._input.columns.table import Table
from skglmmboot._typing import Array

_INCIDENTAL = ("verbose", "n_jobs", "memory")


def data_digest(full: FullFit) -> str:
    """Digest the used columns as given; features may round differently elsewhere."""
    digest, dataset = hashlib.sha256(), full.dataset
    offset = np.zeros(0) if dataset.offset is None else dataset.offset
    codes = [factor.grouping.index for factor in dataset.factors]
    # An offset may be computed, so its last digits do not count.
    vectors = [dataset.rows, dataset.y, dataset.weights, offset.astype(np.float32)]
    for columns in (_columns(full), vectors, codes):
        for column in columns:
            digest.update(_as_bytes(column))
        digest.update(b"|")
    return digest.hexdigest()


def _columns(full: FullFit) -> Iterator[Array]:
    """Yield the input's columns, from before any transformer or encoding."""
    dataset, raw = full.dataset, full.raw
    if raw is None and dataset.values is not None:
        yield from (
            map(_values, dataset.inputs) if dataset.encoding else dataset.values.T
        )
    elif not isinstance(raw := dataset.table if raw is None else raw, Table):
        values = exact_values(raw)
        yield from values.reshape(len(values), -1).T
    elif sparse.issparse(raw.data):
        canonical = sparse.csr_array(raw.data, copy=True)
        canonical.sum_duplicates()
        yield from (canonical.data, canonical.indices, canonical.indptr)
    else:
        for position in range(raw.n_columns):
            if not full.columns or full.columns[0][position]:
                yield _values(raw.column(position))


def _values(column: Column) -> Array:
    if column.kind == "other":
        return column.missing  # an object's text may hold its address
    return column.numbers if column.is_numeric else column.as_objects()


def _as_bytes(column: Array) -> bytes:
    if column.dtype.kind in "fiub":
        return column.astype("<f8").tobytes()
    return "\0".join(map(str, column)).encode(errors="replace")


def describe(value: Any) -> str:
    """Write a setting out in full, without memory addresses."""
    if hasattr(value, "get_params") and not isinstance(value, type):
        # Defaults are left out, since a later release may add parameters.
        declared = inspect.signature(type(value).__init__).parameters
        defaults = {name: describe(p.default) for name, p in declared.items()}
        params = {
            name: given
            for name, given in value.get_params(deep=False).items()
            if name not in _INCIDENTAL and defaults.get(name) != describe(given)
        }
        return f"{type(value).__qualname__}({describe(params)})"
    if isinstance(value, Mapping):
        return ",".join(sorted(f"{key}={describe(v)}" for key, v in value.items()))
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return f"[{','.join(map(describe, value))}]"
    if is_number(value):
        return repr(float(value))
    if isinstance(value, str | bool | float | slice | None):
        return str(value)
    return str(getattr(value, "__qualname__", type(value).__qualname__))
