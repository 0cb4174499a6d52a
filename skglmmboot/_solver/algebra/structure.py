"""The sparsity of the random effects, analysed once for all resamples.

The factors split into a *chain*, each nested in the next, which is eliminated
level by level without fill-in, and the *crossed* rest, which forms one block. That is
stored whole, or by the pairs that can be nonzero, or, for the iterative solver, by the
diagonal blocks of a partition.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from skglmmboot._solver.algebra.coupling import Coupling, CouplingPattern
from skglmmboot._solver.algebra.layout import EffectLayout, Factor
from skglmmboot._solver.algebra.operators import Grouping, RowMap
from skglmmboot._solver.algebra.partition import KeptPairs, Partition
from skglmmboot._solver.algebra.storage import LARGE_BLOCK, Sparse, Storage, Whole
from skglmmboot._typing import Array


@dataclass(frozen=True)
class Link:
    """One factor of the chain, tied to the next and to the crossed effects."""

    parent: Grouping | None  # each level's level in the next factor
    pattern: CouplingPattern | None
    parent_entry: Grouping | None  # each stored pair's pair in the next pattern


def longest_chain(groupings: Sequence[Grouping], widths: Sequence[int]) -> list[int]:
    """Return the nested factors, finest first, that hold the most effects."""
    sizes = [g.n_groups * width for g, width in zip(groupings, widths, strict=True)]

    def total(chain: list[int]) -> int:
        return sum(sizes[index] for index in chain)

    chains: list[list[int]] = []
    for index in sorted(range(len(sizes)), key=lambda i: -groupings[i].n_groups):
        below = [c for c in chains if groupings[c[-1]].parent_in(groupings[index])]
        chains.append([*max(below, key=total, default=[]), index])
    return max(chains, key=total, default=[])


class Structure:
    """Z, and the map from row weights to the stored entries of ``Z' W Z``.

    ``factors`` lists the ``n_chained`` factors of the chain first. The entries
    are, in order: the *nested* ones (chain by chain, per finest level), the
    *coupled* ones (chain by crossed) and one triangle of the crossed block.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        n_chained: int,
        n_rows: int,
        kept: Partition | Sparse | None = None,
    ) -> None:
        self.factors = list(factors)
        self.layout = EffectLayout(factors)
        self.crossed = EffectLayout(factors[n_chained:])
        self.kept = kept
        self.partition = kept if isinstance(kept, Partition) else None
        self.storage: Storage = kept if isinstance(kept, Sparse) else Whole()
        positions = [np.empty((n_rows, 0), dtype=np.intp)]
        for factor, segment in zip(factors, self.layout.segments, strict=True):
            starts = segment.effects.start + segment.n_levels * np.arange(segment.width)
            positions.append(factor.grouping.index[:, None] + starts)
        columns = np.hstack(positions)
        values = np.hstack([np.empty((n_rows, 0)), *(f.columns for f in factors)])
        self.is_all_ones = all(f.columns.shape[1] == f.has_intercept for f in factors)
        stored = None if self.is_all_ones else values
        self.design = RowMap(columns, stored, self.layout.n_effects)
        self.chain: list[Link] = []
        self.gram, self.n_entries = self.design, 0
        if values.shape[1] == 1 and self.is_all_ones:
            # One random intercept: the entries are the levels.
            self.n_entries, self.chain = self.layout.n_effects, [Link(None, None, None)]
        elif factors:
            self._index_entries(n_chained, columns, values)

    def _index_entries(self, n_chained: int, columns: Array, values: Array) -> None:
        """Number the entries of G that can be nonzero; build ``gram`` and ``chain``.

        ``columns`` and ``values`` are each row's nonzeros of Z, as (rows, total
        width). A row adds its weight times ``z_i z_j`` to one entry for each pair of
        them, so ``gram`` is a map of shape (rows, entries). The finest level fixes
        the whole chain, so nested and coupled entries are kept per finest level.
        """
        finest = self.factors[0].grouping
        width = sum(factor.columns.shape[1] for factor in self.factors[:n_chained])
        first, second = self._triangle = np.tri(width, dtype=bool).nonzero()
        n_pairs = len(first)
        self._symmetric = np.empty((width, width), dtype=np.intp)
        self._symmetric[first, second] = self._symmetric[second, first] = range(n_pairs)
        self._pair_counts = np.where(first == second, 1.0, 2.0)
        self._nested_end = self.n_entries = n_pairs * finest.n_groups
        entries = [finest.index[:, None] + finest.n_groups * np.arange(n_pairs)]
        products = [values[:, first] * values[:, second]]

        size, positions = self.crossed.n_effects, None
        if size:
            crossed = columns[:, width:] - (self.layout.n_effects - size)
            positions, entry = _unique(keys := finest.index[:, None] * size + crossed)
            if 2 * len(positions) > finest.n_groups * size:
                # Storing the few empty pairs as well saves scattering the rest.
                positions, entry = np.arange(finest.n_groups * size), keys
            for row in range(width):
                entries.append(self.n_entries + entry)
                products.append(values[:, row, None] * values[:, width:])
                self.n_entries += len(positions)
            self._coupled_end = self.n_entries
            first, second = np.tri(crossed.shape[1]).nonzero()
            pairs, pair = _unique(crossed[:, first] * size + crossed[:, second])
            self._index_crossed(*np.divmod(pairs, size))
            entries.append(self.n_entries + pair)
            products.append(values[:, width + first] * values[:, width + second])
            self.n_entries += len(pairs)
        stored = None if self.is_all_ones else np.hstack(products)
        self.gram = RowMap(np.hstack(entries), stored, self.n_entries)
        self.chain = _link_chain(self.factors[:n_chained], positions, size, self.kept)

    def _index_crossed(self, rows: Array, columns: Array) -> None:
        """Say where each crossed entry, and its mirror image, goes in the block."""
        size, self._kept = self.crossed.n_effects, np.arange(len(rows))
        self._crossed_shape: tuple[int, ...] = (size, size)
        self._crossed_counts = np.where(rows == columns, 1.0, 2.0)[:, None, None]
        self._places = (rows * size + columns, columns * size + rows)
        if partition := self.partition:
            positions, first = np.unique(
                np.concatenate(self._places), return_index=True
            )
            pattern = CouplingPattern(positions, size, size, partition)
            self._crossed_pattern = pattern, first % len(rows)
        if kept := self.kept:
            self._kept = np.flatnonzero(kept.block[rows] == kept.block[columns])
            rows, columns = rows[self._kept], columns[self._kept]
            self._crossed_shape = (kept.n_pairs,)
            self._places = (kept.place(rows, columns), kept.place(columns, rows))

    def crossed_gram(self, entries: Array) -> Coupling:
        """Return the whole crossed block of G, for a partition's solves."""
        pattern, sources = self._crossed_pattern
        return pattern.fill(entries[self._coupled_end :][sources][None])

    def unpack(self, entries: Array) -> tuple[Array, Array | None, Array | None]:
        """Split stored entries into the nested, the coupled and the crossed block.

        Before (directions, members), their shapes are (chain width, chain width,
        finest levels), (chain width, stored pairs) and (crossed, crossed), or
        (kept pairs,).
        """
        if self.gram is self.design:
            return entries[None, None], None, None
        tail = entries.shape[1:]
        nested = entries[: self._nested_end].reshape(len(self._pair_counts), -1, *tail)
        nested = nested[self._symmetric]
        size = self.crossed.n_effects
        if not size:
            return nested, None, None
        coupled = entries[self._nested_end : self._coupled_end]
        block = np.zeros((prod(self._crossed_shape), *tail))
        below, above = self._places
        block[below] = block[above] = entries[self._coupled_end :][self._kept]
        block = block.reshape(*self._crossed_shape, *tail)
        return nested, coupled.reshape(len(nested), -1, *tail), block

    def pack(self, nested: Array, coupled: Array | None, block: Array | None) -> Array:
        """Apply the transpose of ``unpack``: an off-diagonal entry stands twice."""
        if self.gram is self.design:
            return nested[0, 0]
        tail = nested.shape[-2:]
        pairs = nested[self._triangle] * self._pair_counts[:, None, None, None]
        if coupled is None or block is None:
            return pairs.reshape(-1, *tail)
        crossed = np.zeros((len(self._crossed_counts), *tail))
        crossed[self._kept] = block.reshape(-1, *tail)[self._places[0]]
        pieces = [pairs, 2.0 * coupled, self._crossed_counts * crossed]
        return np.concatenate([piece.reshape(-1, *tail) for piece in pieces])

    @property
    def n_stored(self) -> int:
        """Size of the largest array that eliminating one member makes."""
        couplings = [
            link.pattern.n_stored * segment.width
            for link, segment in zip(self.chain, self.layout.segments, strict=False)
            if link.pattern
        ]
        return max(self.n_entries, self.n_crossed_stored, *couplings, 0)

    @property
    def prefers_one_member(self) -> bool:
        """Whether the crossed block is so large that batches only cost transposes."""
        return not self.kept and self.crossed.n_effects >= LARGE_BLOCK

    @property
    def n_crossed_stored(self) -> int:
        if isinstance(self.kept, Sparse):
            return self.kept.n_products
        return self.kept.n_pairs if self.kept else self.crossed.n_effects**2


def _link_chain(
    chain: list[Factor], positions: Array | None, size: int, kept: KeptPairs | None
) -> list[Link]:
    """Tie each factor of the chain to the next, and to the crossed effects.

    ``positions`` are the finest factor's pairs, as level * size + crossed effect.
    """
    links = []
    for factor, above in zip(chain, [*chain[1:], None], strict=True):
        parent = factor.grouping.parent_in(above.grouping) if above else None
        pattern = parent_entry = None
        if positions is not None:
            pattern = CouplingPattern(positions, factor.grouping.n_groups, size, kept)
            if parent:
                levels = parent.index[pattern.by_level.index]
                positions, entry = _unique(levels * size + pattern.by_column.index)
                parent_entry = Grouping(entry, len(positions))
        links.append(Link(parent, pattern, parent_entry))
    return links


def _unique(keys: Array) -> tuple[Array, Array]:
    distinct, inverse = np.unique(keys.ravel(), return_inverse=True)
    return distinct, inverse.reshape(keys.shape)
