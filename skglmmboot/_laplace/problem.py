"""The data of one problem, and a batch of its resamples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skglmmboot._laplace.copies import Copies
from skglmmboot._laplace.structure import Structure
from skglmmboot._typing import Array


@dataclass(frozen=True)
class Problem:
    """Everything that the resamples share. Weights are positive."""

    features: Array  # (terms, rows), whitened
    y: Array  # (rows, 1, 1), like the weights and the offset
    weights: Array
    offset: Array | None
    penalty: Array | None  # quadratic form in the coefficients, per unit of weight
    structure: Structure
    dispersion: float | None  # None: estimate it

    @property
    def n_terms(self) -> int:
        return len(self.features)

    @property
    def n_params(self) -> int:
        return self.n_terms + self.structure.layout.n_theta

    @cached_property
    def mean_weight(self) -> float:
        return float(self.weights.mean())

    @cached_property
    def mean_y(self) -> float:
        return float(np.vdot(self.y, self.weights) / self.weights.sum())

    @cached_property
    def is_binary(self) -> bool:
        return bool(((self.y == 0) | (self.y == 1)).all())

    @cached_property
    def has_equal_weights(self) -> bool:
        return bool(np.ptp(self.weights) == 0)

    @cached_property
    def information(self) -> float:
        """The order of magnitude of the objective's curvature."""
        total = float(self.weights.sum()) / (self.dispersion or self.mean_weight)
        return total * self.mean_y * (1.0 - self.mean_y)

    @cached_property
    def ridge(self) -> float:
        """A penalty too small to move an estimable term, yet above rounding error.

        It gives separated and vanished terms a finite optimum, whose curvature
        (little more than the ridge itself) gives them away.
        """
        return max(1e-8 * min(1.0, self.information), 1e-14 * self.information)

    def sum_features(self, values: Array) -> Array:
        """Return ``X' values``."""
        flat = self.features @ values.reshape(len(values), -1)
        return flat.reshape(self.n_terms, *values.shape[1:])


@dataclass(frozen=True)
class Batch:
    """Resamples of a problem, with the sums that stay fixed while they are solved."""

    problem: Problem
    copies: Copies
    weights: Array
    n_rows: Array
    total_weight: Array
    x_successes: Array  # X' w y
    x_failures: Array  # X' w (1 - y)
    z_successes: Array
    z_failures: Array
    offset_failures: Array

    @classmethod
    def of(cls, problem: Problem, copies: Copies) -> "Batch":
        weights = copies.rows * problem.weights
        successes = weights * problem.y
        failures = weights - successes
        design = problem.structure.design
        offset = np.zeros(weights.shape[-1])
        if problem.offset is not None:
            offset = problem.offset.ravel() @ failures[:, 0]
        ones = np.ones(len(weights))
        return cls(
            problem,
            copies,
            weights,
            ones @ copies.rows[:, 0],
            ones @ weights[:, 0],
            problem.sum_features(successes),
            problem.sum_features(failures),
            design.from_rows(successes),
            design.from_rows(failures),
            offset,
        )

    @property
    def size(self) -> int:
        return len(self.total_weight)

    def take(self, members: Array) -> "Batch":
        if len(members) == self.size:
            return self
        arrays = {
            name: value.take(members, axis=-1)
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)
        }
        return Batch(self.problem, self.copies.take(members), **arrays)
