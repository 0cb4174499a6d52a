"""Where each factor's effects and covariance parameters live, and Lambda's action."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skglmmboot._laplace import blocks
from skglmmboot._laplace.operators import Grouping
from skglmmboot._typing import Array


@dataclass(frozen=True)
class Factor:
    """A grouping of the rows and the columns of Z that vary over its levels."""

    grouping: Grouping
    columns: Array  # (rows, width); the first is the intercept
    correlated: bool


@dataclass(frozen=True)
class Segment:
    """One factor's place in the effects, stored as (width, levels), and in theta."""

    width: int
    n_levels: int
    effects: slice
    theta: slice
    root_rows: Array
    root_columns: Array

    def view(self, effects: Array) -> Array:
        return effects[self.effects].reshape(self.width, -1, *effects.shape[-2:])


class EffectLayout:
    """The effects of several factors, end to end."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.segments: list[Segment] = []
        self.n_effects = self.n_theta = 0
        for factor in factors:
            width, n_levels = factor.columns.shape[1], factor.grouping.n_groups
            free = np.tri(width) if factor.correlated else np.eye(width)
            rows, columns = free.nonzero()
            effects = slice(self.n_effects, self.n_effects + width * n_levels)
            theta = slice(self.n_theta, self.n_theta + len(rows))
            self.segments.append(
                Segment(width, n_levels, effects, theta, rows, columns)
            )
            self.n_effects, self.n_theta = effects.stop, theta.stop

    def roots(self, theta: Array) -> list[Array]:
        """Return each factor's root, of shape (width, width, 1, directions, members)."""
        roots = []
        for segment in self.segments:
            root = np.zeros((segment.width, segment.width, 1, *theta.shape[1:]))
            root[segment.root_rows, segment.root_columns, 0] = theta[segment.theta]
            roots.append(root)
        return roots

    def scale(self, roots: Sequence[Array], effects: Array) -> Array:
        """Multiply by Lambda along the first axis."""
        return join(
            [
                blocks.apply(root, segment.view(effects))
                for segment, root in zip(self.segments, roots, strict=True)
            ],
            effects,
        )

    def scale_transposed(self, roots: Sequence[Array], effects: Array) -> Array:
        return self.scale([blocks.transpose(root) for root in roots], effects)

    def outer(self, left: Array, right: Array) -> list[Array]:
        """Return, level by level, the derivative of ``left' Lambda right`` in Lambda."""
        return [
            segment.view(left)[:, None] * segment.view(right)
            for segment in self.segments
        ]

    def to_theta(self, by_level: Sequence[Array], tail: tuple[int, ...]) -> Array:
        """Collect derivatives in each level's root into derivatives in theta."""
        result = np.empty((self.n_theta, *tail))
        for segment, values in zip(self.segments, by_level, strict=True):
            total = values.sum(axis=2)
            result[segment.theta] = total[segment.root_rows, segment.root_columns]
        return result


def join(pieces: Sequence[Array], like: Array) -> Array:
    """Lay per-factor arrays end to end, with the inner axes of ``like``."""
    if not pieces:
        return like
    shape = (-1, *like.shape[1:-2], *pieces[0].shape[-2:])
    if len(pieces) == 1:
        return pieces[0].reshape(shape)
    return np.concatenate([piece.reshape(shape) for piece in pieces])
