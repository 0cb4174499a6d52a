"""The diagonal blocks of the crossed effects that the iterative solver keeps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skglmmboot._solver.algebra.layout import EffectLayout, Factor
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._typing import Array

# A level with more effects nested in it than this is well determined without them.
_LARGEST_BLOCK = 48
# Crossed levels share a block if their partial correlation would pass the least of
# these that keeps it small. Only chained levels with few rows tie them so closely.
_TIES, _FEW_ROWS = (0.06, 0.09, 0.14, 0.2, 0.3, 0.45), 10


class Stack(NamedTuple):
    """Blocks of one size."""

    effects: Array  # (size, blocks)
    pairs: Array  # (size, size, blocks): their places among the kept pairs


class Partition:
    """A block holds whole levels: one, a few closely tied, or one and those within it.

    The *kept pairs* are the entries of all the blocks, each block row by row.
    """

    def __init__(self, chained: Grouping, factors: Sequence[Factor]) -> None:
        """``chained`` is the chain's finest factor; ``factors`` are the crossed."""
        layout = EffectLayout(factors)
        labels = _label_blocks(chained, factors, layout)
        _, self.block, sizes = np.unique(
            labels, return_inverse=True, return_counts=True
        )
        order, starts = np.argsort(self.block, kind="stable"), sizes.cumsum() - sizes
        self._rank = np.empty_like(order)
        self._rank[order] = np.arange(len(order)) - starts.repeat(sizes)
        first_pairs = (sizes**2).cumsum() - sizes**2
        self._row_start = first_pairs[self.block] + self._rank * sizes[self.block]
        self.n_pairs = int(sizes @ sizes)
        self.stacks = [
            self.stack(order[starts[sizes == size] + np.arange(size)[:, None]])
            for size in np.unique(sizes)
        ]
        self.levels = [
            self.stack(np.arange(s.effects.start, s.effects.stop).reshape(s.width, -1))
            for s in layout.segments
        ]

    def place(self, rows: Array, columns: Array) -> Array:
        """Number pairs of effects, each of which lies within one block."""
        return self._row_start[rows] + self._rank[columns]

    def stack(self, effects: Array) -> Stack:
        return Stack(effects, self.place(effects[:, None], effects[None]))


class Partners(NamedTuple):
    """The pairs of a coupling's entries that share their level and their block."""

    left: Grouping
    right: Grouping
    place: Grouping  # of their two crossed effects, among the kept pairs

    @classmethod
    def of(cls, levels: Array, columns: Array, partition: Partition) -> "Partners":
        n_entries = len(levels)
        left = right = np.arange(n_entries)
        keys = levels * len(partition.block) + partition.block[columns]
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        # Entries without any partner but themselves stay in their order.
        if len(starts) < n_entries:
            sizes = np.diff(starts, append=n_entries)
            counts = sizes.repeat(sizes)
            left = order.repeat(counts)
            shifts = starts.repeat(sizes) - (counts.cumsum() - counts)
            right = order[np.arange(len(left)) + shifts.repeat(counts)]
        place = Grouping(
            partition.place(columns[left], columns[right]), partition.n_pairs
        )
        return cls(Grouping(left, n_entries), Grouping(right, n_entries), place)


def _label_blocks(
    chained: Grouping, factors: Sequence[Factor], layout: EffectLayout
) -> Array:
    labels, segments = np.empty(layout.n_effects, dtype=np.intp), layout.segments
    finest_first = sorted(range(len(factors)), key=lambda i: -segments[i].n_levels)
    for done, index in enumerate(finest_first, 1):
        own, inside = segments[index], []
        for finer in finest_first[:done]:
            if parent := factors[finer].grouping.parent_in(factors[index].grouping):
                owners = np.tile(parent.index, segments[finer].width)
                inside.append((segments[finer], owners))
        tied = _tie_levels(
            chained, factors[index].grouping, _LARGEST_BLOCK // own.width
        )
        labels[own.effects] = own.effects.start + np.tile(tied, own.width)
        if len(inside) > 1:
            sizes = np.bincount(np.concatenate([owners for _, owners in inside]))
            for segment, owners in inside:
                joins = (sizes[owners] <= _LARGEST_BLOCK) | (segment is own)
                labels[segment.effects][joins] = own.effects.start + owners[joins]
    return labels


def _tie_levels(chained: Grouping, crossed: Grouping, most: int) -> Array:
    """Label each crossed level by one level of its cluster."""
    counts = np.bincount(chained.index)[chained.index]
    is_few, size = counts <= _FEW_ROWS, crossed.n_groups
    entries = counts[is_few] ** -0.5, (chained.index[is_few], crossed.index[is_few])
    incidence = sparse.csr_array(entries, shape=(chained.n_groups, size))
    shared = (incidence.T @ incidence).tocoo()
    # The Schur complement's diagonal, for large chained effects and rows of weight 1.
    own = np.bincount(crossed.index) - shared.diagonal() + 1.0
    strength = shared.data / np.sqrt(own[shared.row] * own[shared.col])
    labels = np.arange(size)
    for least in reversed(_TIES):
        kept = strength > least
        ties = (strength[kept], (shared.row[kept], shared.col[kept]))
        _, cluster = connected_components(sparse.coo_matrix(ties, (size, size)), False)
        _, first, sizes = np.unique(cluster, return_index=True, return_counts=True)
        labels = np.where(sizes[cluster] <= most, first[cluster], labels)
    return labels
