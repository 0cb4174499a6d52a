"""The sparsity of the random effects, analysed once for all resamples.

The factors split into a *chain*, each nested in the next, which is eliminated
level by level without fill-in, and the *crossed* rest, which forms one dense block.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skglmmboot._solver.algebra.coupling import CouplingPattern
from skglmmboot._solver.algebra.layout import EffectLayout, Factor
from skglmmboot._solver.algebra.operators import Grouping, RowMap
from skglmmboot._typing import Array


@dataclass(frozen=True)
class Link:
    """One factor of the chain, with its links to the next and to the crossed block."""

    parent: Grouping | None
    pattern: CouplingPattern | None
    parent_entry: Grouping | None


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
    are, in order: the *nested* (chain by chain, per finest level), the *coupled*
    (chain by crossed) and the upper triangle of the crossed block.
    """

    def __init__(self, factors: Sequence[Factor], n_chained: int, n_rows: int) -> None:
        self.factors = list(factors)
        self.layout = EffectLayout(factors)
        self.crossed = EffectLayout(factors[n_chained:])
        positions = [np.empty((n_rows, 0), dtype=np.intp)]
        for factor, segment in zip(factors, self.layout.segments, strict=True):
            starts = segment.effects.start + segment.n_levels * np.arange(segment.width)
            positions.append(factor.grouping.index[:, None] + starts)
        columns = np.hstack(positions)
        values = np.hstack([np.empty((n_rows, 0)), *(f.columns for f in factors)])
        self.design = RowMap(
            columns, values if self.layout.has_slopes else None, self.layout.n_effects
        )
        self.largest_z = sum(
            float(np.abs(z).max()) for f in factors for z in f.columns.T
        )
        self.chain: list[Link] = []
        self.gram, self.n_entries = self.design, 0
        if values.shape[1] == 1:
            # One random intercept: the entries are the levels.
            self.n_entries, self.chain = self.layout.n_effects, [Link(None, None, None)]
        elif factors:
            self._index_entries(n_chained, columns, values)

    def _index_entries(self, n_chained: int, columns: Array, values: Array) -> None:
        finest = self.factors[0].grouping
        width = sum(factor.columns.shape[1] for factor in self.factors[:n_chained])
        self._triangle = np.tri(width, dtype=bool).nonzero()
        n_pairs = len(self._triangle[0])
        self._symmetric = np.empty((width, width), dtype=np.intp)
        self._symmetric[self._triangle] = self._symmetric.T[self._triangle] = range(
            n_pairs
        )
        self._pair_counts = np.where(np.equal(*self._triangle), 1.0, 2.0)
        self._nested_end = self.n_entries = n_pairs * finest.n_groups
        entries = [finest.index[:, None] + finest.n_groups * np.arange(n_pairs)]
        products = [values[:, self._triangle[0]] * values[:, self._triangle[1]]]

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
            self._crossed_pairs = np.divmod(pairs, size)
            entries.append(self.n_entries + pair)
            products.append(values[:, width + first] * values[:, width + second])
            self.n_entries += len(pairs)
        self.gram = RowMap(
            np.hstack(entries),
            np.hstack(products) if self.layout.has_slopes else None,
            self.n_entries,
        )
        self.chain = _link_chain(self.factors[:n_chained], positions, size)

    def unpack(self, entries: Array) -> tuple[Array, Array | None, Array | None]:
        """Split stored entries into the nested, the coupled and the crossed block."""
        if self.gram is self.design:
            return entries[None, None], None, None
        tail = entries.shape[1:]
        nested = entries[: self._nested_end].reshape(len(self._pair_counts), -1, *tail)
        nested = nested[self._symmetric]
        size = self.crossed.n_effects
        if not size:
            return nested, None, None
        coupled = entries[self._nested_end : self._coupled_end].reshape(
            len(nested), -1, *tail
        )
        block = np.zeros((size, size, *tail))
        rows, columns = self._crossed_pairs
        block[rows, columns] = block[columns, rows] = entries[self._coupled_end :]
        return nested, coupled, block

    def pack(self, nested: Array, coupled: Array | None, block: Array | None) -> Array:
        """Apply the transpose of ``unpack``: an off-diagonal entry stands twice."""
        if self.gram is self.design:
            return nested[0, 0]
        tail = nested.shape[-2:]
        pairs = nested[self._triangle] * self._pair_counts[:, None, None, None]
        if coupled is None or block is None:
            return pairs.reshape(-1, *tail)
        rows, columns = self._crossed_pairs
        counts = np.where(rows == columns, 1.0, 2.0)[:, None, None]
        pieces = [pairs, 2.0 * coupled, counts * block[rows, columns]]
        return np.concatenate([piece.reshape(-1, *tail) for piece in pieces])

    @property
    def n_stored(self) -> int:
        """Size of the largest array that eliminating one member makes."""
        couplings = [
            link.pattern.n_stored * segment.width
            for link, segment in zip(self.chain, self.layout.segments, strict=False)
            if link.pattern
        ]
        return max(self.n_entries, self.crossed.n_effects**2, *couplings, 0)


def _link_chain(
    chain: Sequence[Factor], positions: Array | None, size: int
) -> list[Link]:
    links = []
    for factor, above in zip(chain, [*chain[1:], None], strict=True):
        parent = factor.grouping.parent_in(above.grouping) if above else None
        pattern = parent_entry = None
        if positions is not None:
            pattern = CouplingPattern(positions, factor.grouping.n_groups, size)
            if parent:
                levels = parent.index[pattern.by_level.index]
                positions, entry = _unique(levels * size + pattern.by_column.index)
                parent_entry = Grouping(entry, len(positions))
        links.append(Link(parent, pattern, parent_entry))
    return links


def _unique(keys: Array) -> tuple[Array, Array]:
    distinct, inverse = np.unique(keys.ravel(), return_inverse=True)
    return distinct, inverse.reshape(keys.shape)
