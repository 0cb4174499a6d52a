"""Where each factor's effects and covariance parameters live, and Lambda's action."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skglmmboot._laplace.blocks import apply, transpose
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
        self.has_slopes = self.n_theta > len(self.segments)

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
            if segment.width > 1:
                total = total[segment.root_rows, segment.root_columns]
            result[segment.theta] = total
        return result


class Roots:
    """Lambda, for theta of shape (entries, directions, members)."""

    def __init__(self, layout: EffectLayout, theta: Array) -> None:
        self.layout, self.theta = layout, theta
        # Per factor, of shape (width, width, 1, directions, members).
        self.blocks: list[Array] = []
        self._diagonal = None
        if not layout.has_slopes:
            self.blocks, self._diagonal = list(theta[:, None, None, None]), theta
            if len(theta) > 1:
                sizes = [segment.n_levels for segment in layout.segments]
                self._diagonal = theta.repeat(sizes, axis=0)
            return
        for segment in layout.segments:
            root = np.zeros((segment.width, segment.width, 1, *theta.shape[1:]))
            root[segment.root_rows, segment.root_columns, 0] = theta[segment.theta]
            self.blocks.append(root)

    def scale(self, values: Array, transposed: bool = False) -> Array:
        """Multiply by Lambda, or by its transpose, along the first axis."""
        if (diagonal := self._diagonal) is not None:
            return values * (diagonal if values.ndim == 3 else diagonal[:, None])
        pieces = [
            apply(transpose(root) if transposed else root, segment.view(values))
            for segment, root in zip(self.layout.segments, self.blocks, strict=True)
        ]
        return join(pieces, values)

    def scale_transposed(self, values: Array) -> Array:
        return self.scale(values, transposed=True)


def join(pieces: Sequence[Array], like: Array) -> Array:
    """Lay per-factor arrays end to end, with the inner axes of ``like``."""
    if not pieces:
        return like
    shape = (-1, *like.shape[1:-2], *pieces[0].shape[-2:])
    if len(pieces) == 1:
        return pieces[0].reshape(shape)
    return np.concatenate([piece.reshape(shape) for piece in pieces])
