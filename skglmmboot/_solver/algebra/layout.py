"""Where each factor's effects and covariance parameters live, and Lambda's action."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skglmmboot._solver.algebra.blocks import apply
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._typing import Array


@dataclass(frozen=True)
class Factor:
    """A grouping of the rows and the columns of Z that vary over its levels."""

    grouping: Grouping
    columns: Array  # (rows, width)
    has_intercept: bool  # whether the first column is all ones
    # (width, width): the pairs of effects that may be correlated, in blocks.
    free: Array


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

    @property
    def is_diagonal(self) -> bool:
        return len(self.root_rows) == self.width

    def root(self, theta: Array) -> Array:
        """Build the root from all of theta; the matrix axes come first."""
        root = np.zeros((self.width, self.width, *theta.shape[1:]))
        rows, columns = self.root_rows, self.root_columns
        root[rows, columns] = root[columns, rows] = theta[self.theta]
        return root

    def collect(self, in_root: Array) -> Array:
        """Turn derivatives in the root's entries into derivatives in its theta."""
        if self.width == 1:
            return in_root[0]
        rows, columns = self.root_rows, self.root_columns
        result = in_root[rows, columns] + in_root[columns, rows]
        result[rows == columns] *= 0.5
        return result


class EffectLayout:
    """The effects of several factors, end to end."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.segments: list[Segment] = []
        self.n_effects = self.n_theta = 0
        for factor in factors:
            width, n_levels = factor.columns.shape[1], factor.grouping.n_groups
            rows, columns = np.tril(factor.free).nonzero()
            effects = slice(self.n_effects, self.n_effects + width * n_levels)
            theta = slice(self.n_theta, self.n_theta + len(rows))
            segment = Segment(width, n_levels, effects, theta, rows, columns)
            self.segments.append(segment)
            self.n_effects, self.n_theta = effects.stop, theta.stop
        self.has_slopes = self.n_theta > len(self.segments)

    def outer(self, left: Array, right: Array) -> list[Array]:
        """Differentiate ``left' Lambda right`` in each level's root."""
        return [
            segment.view(left)[:, None] * segment.view(right)
            for segment in self.segments
        ]

    def to_theta(self, by_level: Sequence[Array], tail: tuple[int, ...]) -> Array:
        """Collect derivatives in each level's root into derivatives in theta."""
        result = np.empty((self.n_theta, *tail))
        for segment, values in zip(self.segments, by_level, strict=True):
            result[segment.theta] = segment.collect(values.sum(axis=2))
        return result

    def map_eigenvalues(
        self, theta: Array, change: Callable[[Array, int], Array]
    ) -> Array:
        """Change the roots' eigenvalues; theta is (members, entries).

        ``change`` gets one factor's, as (members, width), and the factor's index.
        """
        result, finite = np.empty_like(theta), np.where(np.isfinite(theta), theta, 0.0)
        for index, segment in enumerate(self.segments):
            if segment.is_diagonal:
                result[:, segment.theta] = change(theta[:, segment.theta], index)
                continue
            values, vectors = np.linalg.eigh(segment.root(finite.T).T)
            root = (vectors * change(values, index)[:, None]) @ vectors.swapaxes(1, 2)
            result[:, segment.theta] = root[:, segment.root_rows, segment.root_columns]
        return result


class Roots:
    """Lambda, for theta of shape (entries, directions, members)."""

    def __init__(self, layout: EffectLayout, theta: Array) -> None:
        self.layout, self.theta = layout, theta
        self._diagonal = None
        # The blocks are per factor, of shape (width, width, 1, directions, members).
        if layout.has_slopes:
            self.blocks = [segment.root(theta[:, None]) for segment in layout.segments]
        else:
            self.blocks, self._diagonal = list(theta[:, None, None, None]), theta
            if len(theta) > 1:
                sizes = [segment.n_levels for segment in layout.segments]
                self._diagonal = theta.repeat(sizes, axis=0)

    @cached_property
    def _lone_blocks(self) -> list[tuple[slice, Array]]:
        pairs = zip(self.layout.segments, self.blocks, strict=True)
        return [(segment.effects, root[:, :, 0, 0, 0]) for segment, root in pairs]

    def scale(self, values: Array) -> Array:
        """Multiply by Lambda, which is symmetric, along the first axis."""
        if (diagonal := self._diagonal) is not None:
            return values * (diagonal if values.ndim == 3 else diagonal[:, None])
        if self.theta.shape[1:] == (1, 1):
            result = np.empty(values.shape)
            for where, root in self._lone_blocks:
                source = values[where].reshape(len(root), -1)
                np.dot(root, source, out=result[where].reshape(source.shape))
            return result
        pieces = [
            apply(root, segment.view(values))
            for segment, root in zip(self.layout.segments, self.blocks, strict=True)
        ]
        return join(pieces, values)


def join(pieces: Sequence[Array], like: Array) -> Array:
    """Lay per-factor arrays end to end, with the inner axes of ``like``."""
    if not pieces:
        return like
    shape = (-1, *like.shape[1:-2], *pieces[0].shape[-2:])
    if len(pieces) == 1:
        return pieces[0].reshape(shape)
    return np.concatenate([piece.reshape(shape) for piece in pieces])
