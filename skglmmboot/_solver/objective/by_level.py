"""The log-determinant's curvature in the coefficients, without an elimination for each.

It is a small part of the Hessian, and with random intercepts alone nearly all of it
comes from each level's own pivot P. With g the level's entry of G and c its copies::

    -sum(c d_j(log P) d_k(log P)) / 2,    P = theta^2 g + c

For one factor that is exact. For several, a trial on the full data measures its error,
usually under a tenth of it.
"""

from typing import Literal

import numpy as np

from skglmmboot._solver.algebra.operators import cross_products
from skglmmboot._solver.objective.laplace import Point
from skglmmboot._solver.sums.kernel import Kernel
from skglmmboot._solver.sums.problem import Problem
from skglmmboot._typing import Array

# The largest share by which it may put a variance off.
MOST_ERROR = 2e-3


def is_possible(problem: Problem[Kernel]) -> bool:
    structure = problem.structure
    return bool(structure.chain) and structure.is_all_ones and problem.n_quadrature == 1


def is_exact(problem: Problem[Kernel]) -> bool:
    return is_possible(problem) and len(problem.structure.factors) == 1


def share(change: Array, root: Array, norm: Literal[2, "fro"] = "fro") -> Array:
    """Bound the share by which a change in the Hessian's first block moves a variance.

    ``root @ root'`` is each member's inverse Hessian. ``norm=2`` is sharp but slow.
    """
    root = root[:, : change.shape[1]]
    return np.linalg.norm(root.swapaxes(1, 2) @ change @ root, norm, axis=(1, 2))


class ByLevel:
    """Completes the coefficients' columns from the changes in the rows' variances.

    Theta's columns are exact. They come first, and give their rows by symmetry.
    """

    def __init__(self, point: Point) -> None:
        problem, size = point.batch.problem, point.batch.size
        layout, self._point = problem.structure.layout, point
        self._leverage_slopes: list[Array] = []
        self._in_levels = np.empty((layout.n_effects, problem.n_terms, size))
        self._against_theta = np.empty((layout.n_theta, problem.n_terms, size))

    def add_theta(self, leverage_slope: Array) -> None:
        self._leverage_slopes.extend(leverage_slope.swapaxes(0, 1))

    def add_coefficients(self, part: slice, variance_slope: Array) -> None:
        design = self._point.batch.problem.structure.design
        self._in_levels[:, part] = design.from_rows(variance_slope)
        for row, slope in zip(self._against_theta, self._leverage_slopes, strict=True):
            row[part] = np.einsum("nkb,nb->kb", variance_slope, slope)

    def complete(self, stack: Array) -> Array | None:
        """Add to ``stack``, (members, params, params); return any approximate block."""
        point, problem = self._point, self._point.batch.problem
        n_terms, copies = problem.n_terms, point.batch.copies.prior
        variance = point.roots.scale(point.roots.scale(np.ones(copies.shape)))
        variance *= point.precision
        information = problem.structure.design.from_rows(point.modes.fields.variance)
        # The change in the log of each pivot, whose square counts once per copy.
        relative = self._in_levels * (
            np.sqrt(copies) * variance / (copies + variance * information)
        )
        block = -0.5 * cross_products(relative, relative)
        stack[:, :n_terms, :n_terms] += block
        against_theta = self._against_theta * point.precision
        stack[:, n_terms:, :n_terms] += against_theta.transpose(2, 0, 1)
        return None if is_exact(problem) else block
