"""A resample as copy counts, never as a copied data set.

Copies of a level share one mode, so the copied problem is the original one with
rows weighted by their copies and each level's prior by its own. Only the
log-determinant sees more: each contrast between copies of a drawn level adds the
determinant of the effects nested in that level. In the chain this multiplies each
pivot's logarithm by its copies. In the crossed block it adds ``RepeatedBlocks``.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import prod

import numpy as np

from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._solver.algebra.structure import Structure
from skglmmboot._typing import Array


@dataclass(frozen=True)
class RepeatedBlocks:
    """Equal-sized diagonal blocks of the crossed effects that copying repeats."""

    stage: int  # factors of the chain that are copied with them, and so eliminated
    effects: Array  # (block size, blocks)
    owners: dict[int, Array]  # per drawn grouping that holds them: each block's level

    def repeats(self, counts: Sequence[Array]) -> Array:
        """Return the contrasts between each block's copies: (blocks, 1, members)."""
        contrasts = [counts[i][level, None] - 1.0 for i, level in self.owners.items()]
        return np.prod(contrasts, axis=0)


@dataclass(frozen=True)
class Copies:
    """How often each member of a batch holds each row and each level."""

    nodes: Array  # rows, or the nodes that stand for them
    levels: list[Array]
    prior: Array  # per effect; an absent level keeps 1, so its pivot is the identity
    present: Array  # per effect, 1 or 0
    repeated: list[tuple[RepeatedBlocks, Array]]  # each with its repeats

    def take(self, members: Array) -> "Copies":
        return Copies(
            self.nodes.take(members, axis=-1),
            [counts.take(members, axis=-1) for counts in self.levels],
            self.prior.take(members, axis=-1),
            self.present.take(members, axis=-1),
            [(blocks, n.take(members, axis=-1)) for blocks, n in self.repeated],
        )


class Copier:
    """Turns counts of the drawn groupings' levels into ``Copies``."""

    def __init__(
        self, structure: Structure, drawn: Sequence[Grouping], n_rows: int
    ) -> None:
        self._structure = structure
        self._drawn = list(drawn)
        self._n_rows = n_rows
        self._parents = [self._find_parents(f.grouping) for f in structure.factors]
        self._blocks = [
            blocks
            for size in range(1, len(drawn) + 1)
            for subset in combinations(range(len(drawn)), size)
            for blocks in self._find_blocks(subset)
        ]

    def _find_parents(self, grouping: Grouping) -> dict[int, Grouping]:
        parents = enumerate(grouping.parent_in(drawn) for drawn in self._drawn)
        return {index: parent for index, parent in parents if parent}

    def _find_blocks(self, subset: tuple[int, ...]) -> Iterator[RepeatedBlocks]:
        """Group the crossed effects that are nested in every grouping of ``subset``.

        ``subset`` indexes the drawn groupings. Effects form a block if they share
        their level in each of these. Blocks of one size come together, so that they
        can be inverted as one stack.
        """
        inside = [set(subset) <= parents.keys() for parents in self._parents]
        n_chained = len(self._structure.chain)
        effects, keys = [], []
        for index, segment in enumerate(self._structure.crossed.segments, n_chained):
            if inside[index]:
                parents = [self._parents[index][drawn].index for drawn in subset]
                effects.append(np.arange(segment.effects.start, segment.effects.stop))
                keys.append(np.tile(np.column_stack(parents), (segment.width, 1)))
        if not effects:
            return
        every_effect, every_key = np.concatenate(effects), np.vstack(keys)
        if partition := self._structure.partition:
            every_key = np.column_stack([every_key, partition.block[every_effect]])
        owners, block, sizes = np.unique(
            every_key, axis=0, return_inverse=True, return_counts=True
        )
        ordered = every_effect[np.argsort(block.ravel(), kind="stable")]
        starts = np.cumsum(sizes) - sizes
        for size in np.unique(sizes):
            stack = ordered[starts[sizes == size] + np.arange(size)[:, None]]
            levels = dict(zip(subset, owners[sizes == size].T, strict=False))
            yield RepeatedBlocks(sum(inside[:n_chained]), stack, levels)

    def copies_of(self, grouping: Grouping, counts: Sequence[Array]) -> Array:
        """Return the copies of each group of a grouping that is drawn, or nested."""
        return _multiplied(self._find_parents(grouping), grouping.n_groups, counts)

    def copies(self, counts: Sequence[Array]) -> Copies:
        """Take one (levels, members) array per drawn grouping; none is the data."""
        nodes = _multiplied(dict(enumerate(self._drawn)), self._n_rows, counts)
        segments = self._structure.layout.segments
        levels = [
            _multiplied(parents, segment.n_levels, counts)
            for parents, segment in zip(self._parents, segments, strict=True)
        ]
        prior = np.empty((self._structure.layout.n_effects, *nodes.shape[1:]))
        for segment, level_copies in zip(segments, levels, strict=True):
            segment.view(prior)[:] = level_copies
        repeated = [(blocks, blocks.repeats(counts)) for blocks in self._blocks]
        return Copies(nodes, levels, np.maximum(prior, 1.0), np.sign(prior), repeated)


def _multiplied(
    parents: dict[int, Grouping], size: int, counts: Sequence[Array]
) -> Array:
    """Multiply the parents' counts for each item: (size, 1, members)."""
    spread = [p.spread(counts[i][:, None].astype(float)) for i, p in parents.items()]
    if not spread:
        return np.ones((size, 1, counts[0].shape[1] if counts else 1))
    return prod(spread[1:], start=spread[0])
