"""The diagonal blocks of the crossed effects that the iterative solver keeps."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from skglmmboot._solver.algebra.layout import EffectLayout, Factor
from skglmmboot._solver.algebra.operators import Grouping, pairs_within
from skglmmboot._solver.algebra.ties import label_blocks
from skglmmboot._typing import Array


class KeptPairs(Protocol):
    """The only entries of the crossed block that are stored."""

    block: Array  # per effect; no pair joins two blocks
    n_pairs: int

    def place(self, rows: Array, columns: Array) -> Array:
        """Number pairs of effects."""


class AllPairs:
    """The ``KeptPairs`` of a whole matrix, row by row."""

    def __init__(self, size: int) -> None:
        self.block, self.n_pairs = np.zeros(size, dtype=np.intp), size * size

    def place(self, rows: Array, columns: Array) -> Array:
        return rows * len(self.block) + columns


class Stack(NamedTuple):
    """Blocks of one size."""

    effects: Array  # (size, blocks)
    pairs: Array  # (size, size, blocks): their places among the kept pairs


class Partition:
    """A block holds whole levels: one, or several that are closely tied.

    The *kept pairs* are the entries of all the blocks, each block row by row.
    """

    def __init__(
        self, chained: Grouping, factors: Sequence[Factor], weights: Array
    ) -> None:
        """``chained`` is the chain's finest factor; ``factors`` are the crossed."""
        layout = EffectLayout(factors)
        labels = label_blocks(chained, factors, weights)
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
    def of(cls, levels: Array, columns: Array, partition: KeptPairs) -> "Partners":
        n_entries = len(levels)
        left = right = np.arange(n_entries)
        keys = levels * len(partition.block) + partition.block[columns]
        order = np.argsort(keys, kind="stable")
        first, second = pairs_within(keys[order])
        # Entries without any partner but themselves stay in their order.
        if len(first) > n_entries:
            left, right = order[first], order[second]
        place = Grouping(
            partition.place(columns[left], columns[right]), partition.n_pairs
        )
        return cls(Grouping(left, n_entries), Grouping(right, n_entries), place)
