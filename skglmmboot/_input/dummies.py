"""Find the 0/1 columns that together code one category."""

import re
from collections.abc import Sequence

import numpy as np

from skglmmboot._typing import Array

# Columns that never meet are one category if chance would have them meet this often.
_EXPECTED_MEETINGS = 3.0
# The positions of a category's dummies, and whether every row has one of them set.
DummySet = tuple[list[int], bool]


def find_dummy_sets(
    dummies: Array, positions: Sequence[int], names: Sequence[str]
) -> list[DummySet]:
    """Take 0/1 columns, with their positions among the columns of those names."""
    if len(positions) < 2:
        return []
    meetings = dummies.T @ dummies
    counts, n_rows = meetings.diagonal(), len(dummies)
    stems = [stem(names[position]) for position in positions]

    def is_apart(first: list[int], second: list[int]) -> bool:
        return not meetings[np.ix_(first, second)].any()

    def is_category(members: list[int]) -> bool:
        own = counts[members]
        is_named = (
            len(own) > 1
            and len({stems[j] for j in members}) == 1
            and bool(stems[members[0]])
        )
        return (
            is_named
            or (own.sum() ** 2 - own @ own) / (2 * n_rows) >= _EXPECTED_MEETINGS
        )

    # Encoders name a category's columns alike, or else write them side by side.
    runs: list[list[int]] = []
    for j in np.flatnonzero((counts > 0) & (counts < n_rows)).tolist():
        kin = [run for run in runs if stems[run[0]] == stems[j]]
        if kin and is_apart(kin[-1], [j]):
            kin[-1].append(j)
        else:
            runs.append([j])
    # Runs of columns that are too rare to prove a category may still belong to one.
    parts = [
        part
        for run in runs
        for part in ([run] if is_category(run) else [[j] for j in run])
    ]
    found: list[list[int]] = []
    for part in sorted(parts, key=lambda part: -counts[part].sum()):
        fitting = (
            members
            for members in found
            if counts[members].sum() * counts[part].sum() / n_rows >= _EXPECTED_MEETINGS
            and is_apart(members, part)
        )
        if (members := next(fitting, None)) is None:
            found.append(part)
        else:
            members += part
    return [
        (sorted(positions[j] for j in members), bool(counts[members].sum() == n_rows))
        for members in found
        if len(members) > 1
    ]


def stem(name: str) -> str:
    """Return ``arm`` for ``arm_q`` or ``arm[T.q]``, and nothing for a plain name."""
    match = re.match(r"(.+?)[_\[=:]", name.rpartition("__")[2])
    return match[1] if match else ""
