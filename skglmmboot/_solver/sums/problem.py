"""One problem, and a batch of its resamples."""

from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from skglmmboot._solver.algebra.copies import Copier, Copies
from skglmmboot._solver.algebra.structure import Structure
from skglmmboot._solver.sums.kernel import Kernel
from skglmmboot._solver.sums.rows import Rows
from skglmmboot._typing import Array

KernelT = TypeVar("KernelT", bound=Kernel, covariant=True)

# A y whose spread in logits is under this is constant but for rounding.
_CONSTANT = 1e-13
# An estimated dispersion is taken to be at most this many null dispersions.
_MOST_NULL = 100.0
# Below this mean of y, the usual sums for the loss cancel five digits or more.
_TINY_MEAN = 1e-5


@dataclass(frozen=True)
class Problem(Generic[KernelT]):
    """Everything that the resamples share."""

    rows: KernelT  # Rows, or the Cells that stand for them
    structure: Structure
    penalty: Array | None  # quadratic form in the coefficients, per unit of weight
    dispersion: float | None  # None: estimate it
    n_terms: int
    mean_weight: float
    is_binary: bool
    mean: float
    # The dispersion if nothing explained any of y.
    null_dispersion: float
    pooled_variance: float  # total weight times mu (1 - mu) at the pooled mean
    n_quadrature: int = 1

    @staticmethod
    def of(
        rows: Rows,
        structure: Structure,
        penalty: Array | None,
        dispersion: float | None,
        n_quadrature: int,
    ) -> "Problem[Rows]":
        """Summarise y by its weighted mean m, for the solver's scales and tolerances.

        The null dispersion is Pearson's about that mean: Σ w (y - m)² / (n m (1 - m)).
        """
        y, weights = rows.y.ravel(), rows.weights.ravel()
        rest, total = 1.0 - y, float(weights.sum())
        mean, shortfall = weights @ y / total, weights @ rest / total
        pooled = max(mean * shortfall, np.finfo(float).tiny)
        spread = weights @ ((y - mean) / pooled) ** 2 / total
        spread = spread if spread > _CONSTANT**2 else 1.0
        return Problem(
            rows,
            structure,
            penalty,
            dispersion,
            n_terms=len(rows.features),
            mean_weight=total / len(y),
            is_binary=not (y * rest).any(),
            mean=float(mean),
            n_quadrature=n_quadrature,
            null_dispersion=float(total / len(y) * pooled * spread),
            pooled_variance=float(mean * (weights @ rest)),
        )

    @property
    def n_params(self) -> int:
        return self.n_terms + self.structure.layout.n_theta

    @property
    def information(self) -> float:
        """The order of magnitude of the objective's curvature."""
        return self.pooled_variance / (
            self.dispersion or min(self.mean_weight, self.null_dispersion * _MOST_NULL)
        )

    @property
    def is_tiny(self) -> bool:
        """Whether y is so near 0 that the usual sums for the loss cancel its digits."""
        return self.mean < _TINY_MEAN

    @property
    def ridge(self) -> float:
        """A penalty too small to move an estimable term, yet above rounding error.

        It gives separated and vanished terms a finite optimum, whose curvature
        (little more than the ridge itself) gives them away.
        """
        information = self.information
        return max(1e-8 * min(1.0, information), 1e-14 * information)

    def level_noise(self, dispersion: Array) -> Array:
        """Return the sampling error of a typical level's effect: (members, factors).

        It is √(φ / I), where I is a level's even share of Σ w μ (1 - μ) at the pooled
        mean.
        """
        n_levels = [segment.n_levels for segment in self.structure.layout.segments]
        return np.sqrt(dispersion[:, None] * n_levels / self.pooled_variance)


@dataclass(frozen=True)
class Batch:
    """Resamples of a problem, with the sums that stay fixed while they are solved."""

    problem: Problem[Kernel]
    copies: Copies
    n_rows: Array
    total_weight: Array
    spread: Array  # sum of y (1 - y)
    offset_failures: Array  # offset' w (1 - y)
    x_successes: Array  # X' w y
    x_failures: Array  # X' w (1 - y)
    z_successes: Array
    z_failures: Array
    rank: Array  # of X; a resample may leave fewer terms than the problem has

    @classmethod
    def of(cls, problem: Problem[Kernel], copies: Copies) -> "Batch":
        rows, design = problem.rows, problem.structure.design
        constants = rows.constants
        n_rows, weight, spread, offset = constants.scalars @ copies.nodes[:, 0]
        successes = constants.successes * copies.nodes
        failures = constants.failures * copies.nodes
        totals = np.rint(n_rows), weight, spread, offset
        with_x = rows.sum_features(successes), rows.sum_features(failures)
        with_z = design.from_rows(successes[:, :1]), design.from_rows(failures[:, :1])
        rank = np.full(len(weight), problem.n_terms)
        return cls(problem, copies, *totals, *with_x, *with_z, rank)

    @classmethod
    def whole(cls, problem: Problem[Kernel]) -> "Batch":
        """Return the data themselves, as a batch of one."""
        copier = Copier(problem.structure, [], problem.rows.n_nodes)
        return cls.of(problem, copier.copies([]))

    @property
    def size(self) -> int:
        return len(self.total_weight)

    def roughened(self) -> "Batch":
        return replace(
            self, problem=replace(self.problem, rows=self.problem.rows.rough)
        )

    def with_points(self, n_quadrature: int) -> "Batch":
        return replace(self, problem=replace(self.problem, n_quadrature=n_quadrature))

    def take(self, members: Array) -> "Batch":
        if len(members) == self.size:
            return self
        arrays = {
            name: value.take(members, axis=-1)
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)
        }
        return Batch(self.problem, self.copies.take(members), **arrays)
