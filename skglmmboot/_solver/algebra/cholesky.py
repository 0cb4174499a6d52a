"""Factorise a positive definite matrix for each member, densely or in sparse rounds.

A *round* eliminates unknowns of which no two meet, so it is a few array operations
for all of them and all members. What is left when that stops paying is a dense *core*.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from skglmmboot._solver.algebra.operators import Grouping, pairs_within
from skglmmboot._typing import Array

# Nanoseconds per member: of a round's calls, and of a pair of a pivot's entries.
_ROUND_COST, _PAIR_COST = 1500.0, 5.0


class DenseCholesky:
    """Overwrites a stack of matrices, and reads only their upper triangles."""

    def __init__(self, stack: Array) -> None:
        self._stack = stack
        for matrix in stack:
            # The transpose is Fortran-ordered, so LAPACK works in place.
            if lapack.dpotrf(matrix.T, 1, 1, 1)[1]:
                matrix[:] = np.nan

    def solve(self, rhs: Array) -> Array:
        result = rhs.T.copy()
        for matrix, columns in zip(self._stack, result, strict=True):
            lapack.dpotrs(matrix.T, columns.T, 1, 1)
        return np.ascontiguousarray(result.T)

    def inverse(self) -> tuple[Array, Array]:
        """Return the inverses' upper triangles, and the log-determinants."""
        diagonals = np.diagonal(self._stack, axis1=1, axis2=2)
        triangles = self._stack.copy()
        for matrix in triangles:
            lapack.dpotri(matrix.T, 1, 1)
        return triangles, 2.0 * np.log(diagonals).sum(axis=1)


class _Round(NamedTuple):
    """Its *entries* tie pivots to their neighbours. Places are in the filled matrix."""

    pivots: Array
    diagonal: slice
    entries: slice
    owner: Grouping  # each entry's pivot
    neighbours: Array
    touched: tuple[Array, Grouping]  # the distinct neighbours, and each entry's
    # All pairs of one pivot's entries, and the place of their two neighbours.
    left: Grouping
    right: Array
    between: Array
    # One of each two mirrored pairs, the distinct places, and each pair's.
    update: tuple[Array, Array, Array, Grouping]


class Ordering:
    """A multiple minimum-degree ordering, with its symbolic factorisation.

    It lists the rounds for one symmetric pattern, which is given as a mask.
    """

    def __init__(self, is_stored: Array) -> None:
        size, filled = len(is_stored), is_stored.copy()
        np.fill_diagonal(filled, False)
        is_left, chosen = np.ones(size, dtype=bool), []
        while len(pivots := _next_pivots(filled, is_left)):
            owners, neighbours = filled[pivots].nonzero()
            left, right = pairs_within(owners)
            filled[neighbours[left], neighbours[right]] = True
            filled[neighbours, neighbours] = is_left[pivots] = False
            filled[pivots] = filled[:, pivots] = False
            chosen.append((pivots, owners, neighbours, left, right))
        self.core = core = np.flatnonzero(is_left)
        filled[core, core] = True
        rows, columns = np.triu(filled[np.ix_(core, core)]).nonzero()
        self.in_core = rows * len(core) + columns

        ends = [e for p, o, n, *_ in chosen for e in ((p, p), (p[o], n))]
        ends.append((core[rows], core[columns]))
        starts = np.cumsum([0, *(len(first) for first, _ in ends)])
        first, second = map(np.concatenate, zip(*ends, strict=True))
        place = np.zeros((size, size), dtype=np.int32)
        place[first, second] = place[second, first] = np.arange(len(first))
        self.rounds = list(_rounds(chosen, starts, place))
        self.core_entries = slice(starts[-2], None)
        self.ends = first, second  # of each place
        self.of_stored = np.append(place[is_stored], 0)  # and one spare
        self.n_products = max([len(core) ** 2, *(len(r.right) for r in self.rounds)])


def _dense_cost(size: int) -> float:
    """Estimate the nanoseconds that a dense core of this size costs one member."""
    return 0.04 * size**3 + 10.0 * size**2 + 4000.0 * (size > 0)


def _next_pivots(filled: Array, is_left: Array) -> Array:
    """Choose unknowns of low degree that do not meet; none if the core is cheaper."""
    degrees, left = filled.sum(axis=1), np.flatnonzero(is_left)
    if not (size := len(left)):
        return left
    each = (_dense_cost(size) - _dense_cost(size - 1)) / _PAIR_COST
    most = min(np.sqrt(each), 1.5 * degrees[left].min() + 3)
    is_free, pivots = is_left & (degrees <= most), []
    for unknown in np.argsort(degrees, kind="stable"):
        if is_free[unknown]:
            pivots.append(unknown)
            is_free &= ~filled[unknown]
    saved = _dense_cost(size) - _dense_cost(size - len(pivots))
    cost = _ROUND_COST + _PAIR_COST * np.square(degrees[pivots]).sum()
    return np.array(pivots if saved > cost else [], dtype=np.intp)


def _rounds(
    chosen: list[tuple[Array, Array, Array, Array, Array]], starts: Array, place: Array
) -> Iterator[_Round]:
    """Turn each round's pivots and neighbours into places in the filled matrix."""

    def distinct(keys: Array) -> tuple[Array, Grouping]:
        values, index = np.unique(keys, return_inverse=True)
        return values, Grouping(index, len(values))

    for index, (pivots, owners, neighbours, left, right) in enumerate(chosen):
        first, middle, last = starts[2 * index : 2 * index + 3]
        between = place[neighbours[left], neighbours[right]].astype(np.intp)
        half = left >= right
        yield _Round(
            pivots,
            slice(first, middle),
            slice(middle, last),
            Grouping(owners, len(pivots)),
            neighbours,
            distinct(neighbours),
            Grouping(left, len(owners)),
            right,
            between,
            (left[half], right[half], *distinct(between[half])),
        )


class SparseCholesky:
    """``L D L'``, in place of ``filled``, which is (places, directions, members)."""

    def __init__(self, ordering: Ordering, filled: Array) -> None:
        self._ordering, self._filled = ordering, filled
        for step in ordering.rounds:
            if len(entries := filled[step.entries]):
                gains = entries / step.owner.spread(filled[step.diagonal])
                left, right, places, into = step.update
                products = gains.take(left, axis=0)
                products *= entries.take(right, axis=0)
                filled[places] -= into.sum(products)
                entries[:] = gains
        self._core = None
        if size := len(ordering.core):
            entries = filled[ordering.core_entries].reshape(len(ordering.in_core), -1)
            stack = np.zeros((entries.shape[1], size * size))
            stack[:, ordering.in_core] = entries.T
            self._core = DenseCholesky(stack.reshape(-1, size, size))

    def solve(self, rhs: Array) -> Array:
        """Solve L D L'x = rhs, by forward and then backward substitution in rounds."""
        result, filled, ordering = rhs.copy(), self._filled, self._ordering
        for step in ordering.rounds:
            if len(gains := filled[step.entries]):
                touched, onto = step.touched
                at_pivots = result.take(step.pivots[step.owner.index], axis=0)
                result[touched] -= onto.sum(gains * at_pivots)
        if self._core:
            result[ordering.core] = self._core.solve(result[ordering.core])
        for step in reversed(ordering.rounds):
            at_pivots = result.take(step.pivots, axis=0) / filled[step.diagonal]
            if len(gains := filled[step.entries]):
                at_pivots -= step.owner.sum(
                    gains * result.take(step.neighbours, axis=0)
                )
            result[step.pivots] = at_pivots
        return result

    def inverse(self) -> tuple[Array, Array]:
        """Return the inverse at the stored pairs alone, and the log-determinant.

        This is selected inversion, by Takahashi's recurrence from the last round back.
        """
        filled, ordering = self._filled, self._ordering
        inverse = np.empty(filled.shape)
        total = np.zeros(filled.shape[1:])
        if self._core:
            stack, log_determinant = self._core.inverse()
            entries = stack.reshape(len(stack), -1).take(ordering.in_core, axis=1)
            inverse[ordering.core_entries] = entries.T.reshape(-1, *total.shape)
            total += log_determinant.reshape(total.shape)
        for step in reversed(ordering.rounds):
            total += np.log(filled[step.diagonal]).sum(axis=0)
            inverse[step.diagonal] = 1.0 / filled[step.diagonal]
            if len(gains := filled[step.entries]):
                products = inverse.take(step.between, axis=0)
                products *= gains.take(step.right, axis=0)
                sums = step.left.sum(products)
                inverse[step.entries] = -sums
                inverse[step.diagonal] += step.owner.sum(gains * sums)
        return inverse.take(ordering.of_stored, axis=0), total
