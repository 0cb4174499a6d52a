"""Which crossed levels are tied so closely that they must share a block.

A tie's strength stands for the partial correlation of two levels' effects. Splitting
them adds about its square to the log-determinant. Blocks merge while there is room:

1. levels of two factors that share much of either's weight, strongest first, as where
   factors nest or coincide, or nearly do;
2. two such pairs that a stray row links, as where factors agree in 97% of rows;
3. levels of one factor that meet in a chained level which meets few others, as a small
   school's teachers do: a whole cluster if it fits, then the strongest ties.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skglmmboot._solver.algebra.layout import Factor
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._typing import Array

# In effects. It keeps time and memory linear.
_LARGEST_BLOCK = 48
# Levels of two factors are tied if the rows they share are this much of either.
_OVERLAP = 0.2
# Ties above the first of these are kept one by one, while their blocks have room.
# Weaker ones are worth a larger block only if it then holds all of their strength.
_STRENGTHS = (0.2, 0.14, 0.09, 0.06)
# A chained level that meets more levels of a factor than this ties none closely.
_FEW_LEVELS = 10


class _Ties(NamedTuple):
    first: Array
    second: Array
    strength: Array

    def above(self, least: float) -> "_Ties":
        kept = self.strength > least
        return _Ties(*(values[kept] for values in self))


def label_blocks(chained: Grouping, factors: Sequence[Factor], weights: Array) -> Array:
    """Give each crossed effect the label of its block."""
    counts = [factor.grouping.n_groups for factor in factors]
    widths = [factor.columns.shape[1] for factor in factors]
    starts, sizes = np.cumsum([0, *counts]), np.repeat(widths, counts)
    weights = weights / weights.mean()

    def gathered(by_pair: dict[tuple[int, int], _Ties]) -> _Ties:
        parts = [
            (ties.first + starts[i], ties.second + starts[j], ties.strength)
            for (i, j), ties in by_pair.items()
        ]
        return _Ties(*map(np.concatenate, zip(*parts, strict=True)))

    labels = np.arange(len(sizes))
    if pairs := list(combinations(range(len(factors)), 2)):
        shared = {(i, j): _by_rows(factors[i], factors[j], weights) for i, j in pairs}
        labels = _join_in_turn(labels, sizes, gathered(shared))
    chain_ties = gathered(
        {(i, i): _by_chain(chained, f.grouping, weights) for i, f in enumerate(factors)}
    )
    for least in _STRENGTHS:
        labels = _join_whole(labels, sizes, chain_ties.above(least))
    labels = _join_in_turn(labels, sizes, chain_ties.above(_STRENGTHS[0]))
    by_factor = zip(np.split(labels, starts[1:-1]), widths, strict=True)
    return np.concatenate([np.tile(part, width) for part, width in by_factor])


def _table(rows: Grouping, columns: Grouping, weights: Array) -> sparse.csr_array:
    entries = weights, (rows.index, columns.index)
    return sparse.csr_array(entries, shape=(rows.n_groups, columns.n_groups))


def _by_rows(first: Factor, second: Factor, weights: Array) -> _Ties:
    """Tie levels of two factors that coincide, or nest, or nearly do."""
    table = _table(first.grouping, second.grouping, weights).tocoo()
    left, right = table.sum(axis=1)[table.row], table.sum(axis=0)[table.col]
    overlap = table.data / np.minimum(left, right)
    strength = table.data / np.sqrt((left + 1.0) * (right + 1.0))
    kept, unexplained = overlap > _OVERLAP, np.ones((2, len(strength)))
    sides = zip(
        (first, second),
        (second, first),
        (table.row, table.col),
        unexplained,
        strict=True,
    )
    for factor, other, levels, rest in sides:
        # Keep weak ties only if all that is nested in a level fits in its block.
        inside = np.bincount(levels, overlap > 0.5) * other.columns.shape[1]
        fits = inside + factor.columns.shape[1] <= _LARGEST_BLOCK
        kept &= fits[levels] | (strength > _STRENGTHS[0])
        rest -= np.bincount(levels, strength**2)[levels]
    # Only stray rows tell twin levels apart, so each ties two such pairs closely.
    of_strays = strength / np.sqrt(unexplained.prod(axis=0))
    is_stray = (unexplained < 0.5).all(axis=0) & (of_strays > _STRENGTHS[-1])
    kept |= is_stray
    return _Ties(table.row[kept], table.col[kept], strength[kept])


def _by_chain(chained: Grouping, crossed: Grouping, weights: Array) -> _Ties:
    """Tie levels of one factor, as a small school's teachers are by their pupils."""
    table = _table(chained, crossed, weights)
    few = table[np.flatnonzero(np.diff(table.indptr) <= _FEW_LEVELS)]
    few.data /= np.sqrt(few.sum(axis=1)).repeat(np.diff(few.indptr))
    shared = (few.T @ few).tocoo()
    # The Schur complement's diagonal, for large chained effects and rows of weight 1.
    diagonal = table.sum(axis=0) - shared.diagonal() + 1.0
    strength = shared.data / np.sqrt(diagonal[shared.row] * diagonal[shared.col])
    ties = _Ties(shared.row, shared.col, strength * (shared.row < shared.col))
    return ties.above(_STRENGTHS[-1])


def _join_whole(labels: Array, sizes: Array, ties: _Ties) -> Array:
    """Merge each connected set of blocks that fits in one."""
    entries = ties.strength, (labels[ties.first], labels[ties.second])
    graph = sparse.coo_matrix(entries, (len(labels), len(labels)))
    _, cluster = connected_components(graph, directed=False)
    _, first = np.unique(cluster, return_index=True)
    cluster = cluster[labels]
    fits = np.bincount(cluster, sizes) <= _LARGEST_BLOCK
    return np.where(fits[cluster], first[cluster], labels)


def _join_in_turn(labels: Array, sizes: Array, ties: _Ties) -> Array:
    """Merge tied blocks, strongest tie first, up to a size: Kruskal's algorithm."""
    order = np.argsort(-ties.strength, kind="stable")
    ends = np.column_stack([labels[ties.first], labels[ties.second]])[order]
    filled = np.bincount(labels, sizes, len(labels)).tolist()
    parents = list(range(len(labels)))

    def root(label: int) -> int:
        while parents[label] != label:
            label = parents[label]
        return label

    for left, right in ends[ends[:, 0] != ends[:, 1]].tolist():
        left, right = sorted((root(left), root(right)), key=filled.__getitem__)
        if left != right and filled[left] + filled[right] <= _LARGEST_BLOCK:
            parents[left] = right
            filled[right] += filled[left]
    return np.array([root(label) for label in labels.tolist()])
