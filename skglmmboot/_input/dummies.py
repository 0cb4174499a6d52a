"""Find the 0/1 columns that together code one category."""

import re
from collections.abc import Sequence

import numpy as np

from skglmmboot._typing import Array

# Columns that are never 1 together count as one category if independent ones would be
# so in this many rows. A Poisson count of mean 3 is zero with probability 5%.
_EXPECTED_OVERLAP = 3.0
# The positions of a category's dummies, and whether every row has one of them set.
DummySet = tuple[list[int], bool]


def find_dummy_sets(
    dummies: Array, positions: Sequence[int], names: Sequence[str]
) -> list[DummySet]:
    """Group mutually exclusive 0/1 columns into categories, by a greedy heuristic.

    Independent columns with counts c_j and c_k would both be 1 in c_j c_k / n rows.
    Columns that never are form a category if their names share a stem, or if that
    expected overlap, summed over the pairs, reaches ``_EXPECTED_OVERLAP``.

    ``dummies`` is (rows, len(positions)), and ``positions`` index ``names``.
    """
    if len(positions) < 2:
        return []
    overlaps = dummies.T @ dummies
    counts = overlaps.diagonal()
    n_rows = len(dummies)
    stems = [stem(names[position]) for position in positions]

    def is_apart(first: list[int], second: list[int]) -> bool:
        return not overlaps[np.ix_(first, second)].any()

    def is_category(members: list[int]) -> bool:
        sizes = counts[members]
        is_named = (
            len(sizes) > 1
            and len({stems[j] for j in members}) == 1
            and bool(stems[members[0]])
        )
        return (
            is_named
            or (sizes.sum() ** 2 - sizes @ sizes) / (2 * n_rows) >= _EXPECTED_OVERLAP
        )

    # Encoders name a category's columns alike, or else write them side by side.
    runs: list[list[int]] = []
    for j in np.flatnonzero((counts > 0) & (counts < n_rows)).tolist():
        same_stem = [run for run in runs if stems[run[0]] == stems[j]]
        if same_stem and is_apart(same_stem[-1], [j]):
            same_stem[-1].append(j)
        else:
            runs.append([j])
    # Runs of columns that are too rare to prove a category may still belong to one.
    parts = [
        part
        for run in runs
        for part in ([run] if is_category(run) else [[j] for j in run])
    ]
    categories: list[list[int]] = []
    for part in sorted(parts, key=lambda part: -counts[part].sum()):
        compatible = (
            members
            for members in categories
            if counts[members].sum() * counts[part].sum() / n_rows >= _EXPECTED_OVERLAP
            and is_apart(members, part)
        )
        if (members := next(compatible, None)) is None:
            categories.append(part)
        else:
            members += part
    return [
        (sorted(positions[j] for j in members), bool(counts[members].sum() == n_rows))
        for members in categories
        if len(members) > 1
    ]


def stem(name: str) -> str:
    """Return ``arm`` for ``arm_q`` or ``arm[T.q]``, and nothing for a plain name."""
    match = re.match(r"(.+?)[_\[=:]", name.rpartition("__")[2])
    return match[1] if match else ""
