"""Build the contrast matrix for the comparisons of cell means that a user asks for."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skglmmboot._input.columns import checks
from skglmmboot._messages import listed
from skglmmboot._typing import Array

# Columns by name, each with its values. The cells are their product, the last fastest.
Columns = Sequence[tuple[str, Sequence[object]]]
# Refuses a family of so many comparisons, before it is built.
Limit = Callable[[int], None]

_PAIRS: dict[str, Callable[[int], tuple[Array, ...]]] = {
    "pairwise": lambda size: np.triu_indices(size, 1),
    "control": lambda size: (np.arange(1, size), np.zeros(size - 1, dtype=int)),
    "successive": lambda size: (np.arange(1, size), np.arange(size - 1)),
}
_CHOICES = '"pairwise", "control", "successive", "interaction" or a dict of weights'


class ComparisonFamily(NamedTuple):
    index: pd.Index
    weights: sparse.csr_array  # (comparisons, cells)
    is_custom: bool


def cell_names(columns: Columns) -> list[str]:
    return [", ".join(map(str, cell)) for cell in product(*(v for _, v in columns))]


def read_family(
    compare: object, outer: Columns, inner: Columns, sign: str, limit: Limit
) -> ComparisonFamily:
    """Return contrasts among the ``inner`` cells, repeated in each ``outer`` cell.

    The matrix is the Kronecker product I ⊗ C. A row of C compares two cells: all pairs,
    each with the first ("control"), or each with the one before ("successive"). For
    "interaction", C is the Kronecker product of each column's pairwise contrasts, which
    gives differences of differences. A mapping gives the rows of C itself.
    """
    sizes = [len(values) for _, values in inner]
    n_outer = prod(len(values) for _, values in outer)
    is_named = isinstance(compare, str) and compare in (*_PAIRS, "interaction")
    is_custom = isinstance(compare, Mapping) and len(compare) > 0
    checks.require(is_named or is_custom, "compare", _CHOICES, compare)
    if isinstance(compare, Mapping):
        limit(n_outer * len(compare))
        labels = list(map(str, compare))
        rows = [_read_weights(name, given, inner) for name, given in compare.items()]
        weights = sparse.csr_array(np.array(rows))
    elif compare == "interaction":
        if len(sizes) < 2 or min(sizes) < 2:
            raise ValueError(
                'compare="interaction" needs two or more columns in by, beside those '
                "in within, each with at least two values."
            )
        limit(n_outer * prod(size * (size - 1) // 2 for size in sizes))
        names, parts = zip(
            *(_pairs("pairwise", cell_names([column]), sign) for column in inner),
            strict=True,
        )
        labels = [
            " : ".join(f"({text})" for text in texts) for texts in product(*names)
        ]
        weights = reduce(sparse.kron, parts)
    else:
        size = prod(sizes)
        shown = [name for name, _ in inner]
        checks.require(size > 1, "by", "columns with at least two cells", shown)
        limit(n_outer * (size - 1) * (size if compare == "pairwise" else 2) // 2)
        labels, weights = _pairs(str(compare), cell_names(inner), sign)
    index = pd.Index(labels, name="contrast")
    if outer:
        levels = [pd.Index(values, name=name, dtype=object) for name, values in outer]
        index = pd.MultiIndex.from_product([*levels, index])
    whole = sparse.csr_array(sparse.kron(sparse.identity(n_outer), weights))
    whole.eliminate_zeros()  # a blank cell must not reach the others' comparisons
    return ComparisonFamily(index, whole, is_custom)


def _pairs(
    kind: str, names: list[str], sign: str
) -> tuple[list[str], sparse.csr_array]:
    """Return the labels and the (pairs, cells) matrix of +1 and -1."""
    first, second = _PAIRS[kind](len(names))
    unit = sparse.csr_array(sparse.identity(len(names)))
    labels = [
        f"{names[i]} {sign} {names[j]}" for i, j in zip(first, second, strict=True)
    ]
    return labels, unit[first] - unit[second]


def _read_weights(name: object, given: Any, columns: Columns) -> Array:
    """Read one contrast, from a weight per cell or a mapping of cells to weights."""
    argument = f"compare[{name!r}]"
    names = cell_names(columns)
    cells = [c if c[1:] else c[0] for c in product(*(values for _, values in columns))]
    if isinstance(given, Mapping | pd.Series):
        places = {cell: j for known in (names, cells) for j, cell in enumerate(known)}
        if unknown := [cell for cell, _ in given.items() if cell not in places]:
            raise ValueError(
                f"{argument} names {listed(unknown)}, but the cells are "
                f"{listed(cells)}."
            )
        keys, values = zip(*given.items(), strict=True) if len(given) else ((), ())
        numbers = checks.read_floats(argument, list(values) or [0.0], None)
        weights = np.bincount([places[key] for key in keys] or [0], numbers, len(cells))
    else:
        expected = f"a weight for each of the {len(cells)} cells, {listed(cells)}"
        checks.require(np.shape(given) == (len(cells),), argument, expected, given)
        weights = checks.read_floats(argument, given, None)
    checks.require(
        weights.any() and np.isfinite(weights).all(),
        argument,
        "finite weights, not all 0",
        given,
    )
    return weights
