"""Levels that hold the same rows are copies of one level, which the solver can count.

That is common where levels have a few binary outcomes and the features are categories.
"""

from dataclasses import dataclass, replace

import numpy as np

from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._solver.algebra.structure import Structure
from skglmmboot._solver.sums.problem import Problem
from skglmmboot._solver.sums.rows import Rows
from skglmmboot._typing import Array

# Merging must leave at most this share of the levels, to be worth it. A round value.
_MOST_KINDS = 0.75


@dataclass(frozen=True)
class Twins:
    """A problem on one level of each kind."""

    problem: Problem[Rows]
    drawn: Grouping  # of its rows
    kinds: Grouping  # of the whole problem's drawn levels
    effects: Array  # the place of its effects among the whole problem's

    @classmethod
    def find(cls, problem: Problem[Rows], drawn: Grouping) -> "Twins | None":
        """Merge the levels of ``drawn`` whose rows are the same, by a hash of the rows.

        Return None if little is gained, or if a finer factor is nested in ``drawn``.
        """
        rows, structure = problem.rows, problem.structure
        groupings = [factor.grouping for factor in structure.factors]
        is_inside = [bool(grouping.parent_in(drawn)) for grouping in groupings]
        columns = [*rows.features, rows.y, rows.weights]
        columns += [] if rows.offset is None else [rows.offset]
        for factor, inside in zip(structure.factors, is_inside, strict=True):
            if inside and factor.grouping.n_groups > drawn.n_groups:
                return None
            columns += [*factor.columns.T, *[factor.grouping.index] * (not inside)]
        sums = np.zeros(drawn.n_groups, dtype=np.uint64)
        np.add.at(sums, drawn.index, _hashed(columns))
        _, firsts, kinds = np.unique(sums, return_index=True, return_inverse=True)
        order = np.argsort(firsts)  # so that levels of one row keep their order
        firsts, kinds = firsts[order], np.argsort(order)[kinds]
        if len(firsts) > _MOST_KINDS * drawn.n_groups:
            return None
        if structure.kept and any(is_inside[len(structure.chain) :]):
            return None  # the stored pairs depend on the crossed levels' numbering

        kept = np.flatnonzero(firsts[kinds[drawn.index]] == drawn.index)
        factors, effects = [], []
        for factor, segment in zip(
            structure.factors, structure.layout.segments, strict=True
        ):
            levels, index = np.unique(factor.grouping.index[kept], return_inverse=True)
            grouping = Grouping(index, len(levels))
            factors.append(
                replace(factor, grouping=grouping, columns=factor.columns[kept])
            )
            places = np.arange(segment.effects.start, segment.effects.stop)
            effects.append(places.reshape(segment.width, -1)[:, levels].ravel())
        reduced = Grouping(kinds[drawn.index[kept]], len(firsts))
        if is_inside != [
            bool(factor.grouping.parent_in(reduced)) for factor in factors
        ]:
            return None
        offset = None if rows.offset is None else rows.offset[kept]
        return cls(
            replace(
                problem,
                rows=Rows(
                    rows.features[:, kept], rows.y[kept], rows.weights[kept], offset
                ),
                structure=Structure(
                    factors, len(structure.chain), len(kept), structure.kept
                ),
            ),
            reduced,
            Grouping(kinds, len(firsts)),
            np.concatenate([np.empty(0, dtype=np.intp), *effects]),
        )


def _hashed(columns: list[Array]) -> Array:
    """Hash each row to 64 bits, with SplitMix64's constants; sums rarely collide."""
    mixed = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        mixed += (column.ravel() + 0.0).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            mixed ^= mixed >> np.uint64(29)
            mixed *= np.uint64(multiplier)
    return mixed ^ (mixed >> np.uint64(32))
