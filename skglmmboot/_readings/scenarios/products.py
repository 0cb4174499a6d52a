"""Find the columns of a matrix that are products or functions of its other columns.

A candidate, such as x₁x₂, is held by the matrix if it lies in the span of its columns,
however those were shifted and scaled afterwards. Such a vector is orthogonal to any
vector that the span is orthogonal to, so a few random ones screen all pairs at once, as
in Freivalds' test of a matrix product.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from skglmmboot._typing import Array

# The relative residual that the screen allows: about 100 times float32's precision, so
# that rounded columns pass. A higher value sends more pairs to the full check.
_EXACT = 1e-5
# The relative residual that the full regression may leave, and the least relative
# weight of a column that counts in it. A round value.
_NEGLIGIBLE = 1e-3


class Tie(NamedTuple):
    """A function of the ``sources`` is a linear combination of the columns."""

    sources: list[int]  # two for a product or a square, and one for another function
    holders: Array  # the other columns in that combination
    source_weights: Array  # the sources' weights in it, with all columns standardized

    @property
    def columns(self) -> Array:
        return np.union1d(self.sources, self.holders)


def find_ties(
    X: Array, functions: Sequence[Callable[[Array], Array]] = ()
) -> Iterator[Tie]:
    """Yield the products of two columns, and ``functions`` of one, in the span of X.

    A centred candidate v is screened by v'r ≈ 0, for four random r orthogonal to the
    standardized columns (Freivalds' test). One that passes is confirmed by least
    squares on all the columns, once its own sources are regressed out.
    """
    varies = np.flatnonzero(np.ptp(X, axis=0) if len(X) else [])
    X = X[:, varies]
    if len(varies) < 2 or len(X) < len(varies) + 6:
        return
    standard = (X - X.mean(axis=0)) / X.std(axis=0)
    basis, singular_values, right = np.linalg.svd(standard, full_matrices=False)
    kept = singular_values > 1e-9 * singular_values[0]
    basis = basis[:, kept]
    to_columns = right[kept].T / singular_values[kept]
    probes = np.random.RandomState(0).normal(size=(len(X), 4))
    probes -= probes.mean(axis=0)
    probes -= basis @ (basis.T @ probes)
    probe_squares = sum(
        ((standard * probe[:, None]).T @ standard) ** 2 for probe in probes.T
    )
    sizes = (standard**2).T @ standard**2
    pairs = np.argwhere(np.triu(probe_squares < 100 * _EXACT**2 * sizes))
    # Dummies that never meet have the product 0, and are dealt with elsewhere.
    meet = np.abs(X).T @ np.abs(X) > 0
    curved = np.flatnonzero((X * X != X).any(axis=0))
    candidates = chain(
        (([i, j], standard[:, i] * standard[:, j]) for i, j in pairs if meet[i, j]),
        (([j], function(X[:, j])) for j in curved for function in functions),
    )
    with np.errstate(all="ignore"):
        for sources, values in candidates:
            values = values - values.mean()
            size = np.linalg.norm(values)
            if not np.abs(values @ probes).max() < 10 * _EXACT * size:
                continue
            # Without what the sources themselves explain, is there anything left?
            distinct = list(dict.fromkeys(sources))
            linear = np.linalg.lstsq(standard[:, distinct], values, rcond=None)[0]
            values = values - standard[:, distinct] @ linear
            inside = basis.T @ values
            residual = np.linalg.norm(values - basis @ inside)
            if residual < _NEGLIGIBLE * np.linalg.norm(values) > 1e-12 * size:
                weights = to_columns @ inside
                counts = np.abs(weights) > _NEGLIGIBLE * np.abs(weights).max()
                holders = np.setdiff1d(np.flatnonzero(counts), sources)
                weights[distinct] += linear
                yield Tie(varies[sources].tolist(), varies[holders], weights[sources])
