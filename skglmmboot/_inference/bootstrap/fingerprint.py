"""Digests of a run's data and settings, equal across machines and containers."""

import hashlib
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skglmmboot._input.checks import is_number
from skglmmboot._input.containers import as_pandas, exact_values
from skglmmboot._input.dataset import Dataset
from skglmmboot._typing import Array

_INCIDENTAL = ("verbose", "n_jobs", "memory")


def data_digest(X: object, dataset: Dataset) -> str:
    """Digest the raw X, since transformers may round differently elsewhere."""
    digest = hashlib.sha256()
    offset = np.zeros(0) if dataset.offset is None else dataset.offset
    codes = [factor.grouping.index for factor in dataset.factors]
    vectors = [dataset.rows, dataset.y, dataset.weights, offset]
    for columns in (_columns(X), vectors, codes):
        for column in columns:
            digest.update(_as_bytes(column))
        digest.update(b"|")
    return digest.hexdigest()


def _columns(X: Any) -> Iterator[Array]:
    X = as_pandas(X)
    if isinstance(X, pd.DataFrame):
        yield from (column.to_numpy() for _, column in X.items())
    elif sparse.issparse(X):
        canonical = sparse.csr_array(X, copy=True)
        canonical.sum_duplicates()
        yield from (canonical.data, canonical.indices, canonical.indptr)
    else:
        values = exact_values(X)
        yield from values.reshape(len(values), -1).T


def _as_bytes(column: Array) -> bytes:
    try:
        return column.astype("<f8").tobytes()
    except (TypeError, ValueError):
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
