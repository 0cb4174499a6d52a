"""The inner problem: the random effects' conditional modes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skglmmboot._laplace.elimination import Elimination
from skglmmboot._laplace.problem import Batch
from skglmmboot._typing import Array

_MAX_STEPS = 100


@dataclass(frozen=True)
class Modes:
    """The state one last, small Newton step short of the modes.

    Row arrays leave out the precision 1 / dispersion; sums over rows include it.
    """

    u: Array
    effects: Array  # Lambda u
    inverse_mean: Array  # 1 / mu
    fitted: Array  # w mu
    variance: Array  # w mu (1 - mu)
    z_residual: Array  # Z' w (y - mu)
    gram: Array
    elimination: Elimination
    score: Array  # downhill gradient in u
    step: Array
    step_size: Array  # bound on the step's change to any linear predictor


def negative_fixed_predictor(batch: Batch, coefficients: Array) -> Array:
    problem = batch.problem
    predictor = (problem.features.T @ -coefficients[:, 0])[:, None]
    if problem.offset is not None:
        predictor -= problem.offset
    return predictor


def find_modes(
    batch: Batch,
    coefficients: Array,
    roots: Sequence[Array],
    precision: Array,
    u: Array,
    tolerance: Array,
) -> Modes:
    """Take damped Newton steps from ``u`` until each member's is within tolerance."""
    structure = batch.problem.structure
    layout, design = structure.layout, structure.design
    fixed = negative_fixed_predictor(batch, coefficients)
    for remaining in reversed(range(_MAX_STEPS)):
        effects = layout.scale(roots, u)
        inverse_mean = design.to_rows(-effects)
        inverse_mean += fixed
        np.exp(inverse_mean, out=inverse_mean)
        inverse_mean += 1.0
        fitted = batch.weights / inverse_mean
        variance = fitted / inverse_mean
        np.subtract(fitted, variance, out=variance)

        z_residual = (batch.z_successes - design.from_rows(fitted)) * precision
        gram = structure.gram.from_rows(variance) * precision
        elimination = Elimination(structure, batch.copies, gram, roots)
        score = layout.scale_transposed(roots, z_residual) - batch.copies.prior * u
        step = elimination.solve(score)
        change = layout.scale(roots, step)
        size = structure.largest_z * np.abs(change).max(axis=(0, 1), initial=0.0)
        moving = size > tolerance
        if not remaining or not moving.any():
            break
        # Finished members stand still, so none depends on its batch.
        length = moving.astype(float)
        if size.max() > 1.0:
            # The logistic loss is self-concordant: this length always descends.
            reach = np.abs(design.to_rows(change)).max(axis=(0, 1))
            length *= np.where(reach > 1.0, np.log1p(reach) / reach, 1.0)
        u = u + length * step
    return Modes(
        u,
        effects,
        inverse_mean,
        fitted,
        variance,
        z_residual,
        gram,
        elimination,
        score,
        step,
        size,
    )
