"""What is left of refits that could not estimate some directions in the coefficients.

A refit's *estimable part* is a few rows over the terms. The first is its coefficients,
with the lost directions held at the full fit's. The others are fixed random vectors,
the ``probes``, projected on those directions; they are 0 if nothing was lost. A
contrast is estimable if it is orthogonal to them.
"""

from typing import NamedTuple

import numpy as np

from skglmmboot._design.estimability import EXACT, probes
from skglmmboot._typing import Array

# The refits that lost anything, and their estimable parts. It is fitted state.
Packed = tuple[Array, Array]


class LostDirections(NamedTuple):
    """Some sets of directions, and which set each of an inference's draws has lost."""

    directions: Array  # (sets, directions, terms)
    of_draw: Array  # -1 for none; one entry may stand for all the draws

    def by_draw(self, by_set: Array) -> Array:
        """Spread (..., sets) over the draws."""
        none = np.zeros((*by_set.shape[:-1], 1), dtype=bool)
        return np.concatenate([by_set, none], axis=-1)[..., self.of_draw]

    def blanked(self, values: Array, by_set: Array) -> Array:
        """Put NaN in (quantities, draws) where a draw lost a set that is needed."""
        is_lost = self.by_draw(by_set)
        is_lost = np.pad(is_lost, ((0, 0), (0, values.shape[1] - is_lost.shape[1])))
        return np.where(is_lost, np.nan, values)


def from_terms(params: Array, estimate: Array, is_lost: Array) -> Array:
    """Return the estimable parts of refits of which only the lost terms are known."""
    coefficients = np.where(np.isnan(params) | is_lost, estimate, params)
    lost = EXACT * is_lost[:, None] * probes(len(estimate))
    return np.concatenate([coefficients[:, None], lost], axis=1)


def from_directions(params: Array, estimate: Array, flat: Array) -> Array:
    """Return the estimable parts of refits whose lost directions are known.

    ``flat`` holds those as orthonormal columns F: (refits, coordinates, directions).
    The rows are params + F F'(estimate - params), and then F F' times each probe.
    """
    given = np.tile(probes(len(estimate)), (len(params), 1, 1))
    along = np.concatenate([(estimate - params)[:, None], given], axis=1)
    along = along @ flat @ flat.swapaxes(1, 2)
    along[:, 0] += params
    return along


def packed(estimable_parts: Array) -> Packed:
    """Keep only the refits that lost a direction, with their positions."""
    refits = np.flatnonzero(estimable_parts[:, 1:].any(axis=(1, 2)))
    return refits, estimable_parts[refits]


def unpacked(kept: Packed, params: Array, estimate: Array) -> Array:
    """Undo ``packed``. A refit that failed has no coefficient at all, and stays NaN."""
    estimable_parts = from_terms(params, estimate, np.zeros(params.shape, dtype=bool))
    estimable_parts[np.isnan(params).all(axis=1), 0] = np.nan
    estimable_parts[kept[0]] = kept[1]
    return estimable_parts


def distinct(estimable_parts: Array, scales: Array) -> LostDirections:
    """Gather the refits that lost the same directions, which are then tested once."""
    refits, parts = packed(estimable_parts)
    of_draw = np.full(len(estimable_parts), -1)
    if not len(refits):
        return LostDirections(parts[:, 1:], of_draw)
    keys = np.rint(1e3 * parts[:, 1] / np.where(scales > 0, scales, 1.0)) + 0.0
    _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    of_draw[refits] = inverse.ravel()
    return LostDirections(parts[first, 1:], of_draw)
