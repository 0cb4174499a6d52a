"""The inner problem: the random effects' conditional modes."""

from typing import NamedTuple

import numpy as np

from skglmmboot._solver.algebra.elimination import Elimination
from skglmmboot._solver.algebra.layout import Roots
from skglmmboot._solver.algebra.operators import member_dot
from skglmmboot._solver.sums.kernel import Sweep
from skglmmboot._solver.sums.problem import Batch
from skglmmboot._typing import Array

_MAX_STEPS = 40
# The longest step that is ever applied to first order only.
_ROUGHEST = 0.3


class Modes(NamedTuple):
    """The state one last, small Newton step short of the modes.

    Fields leave out the precision 1 / dispersion; sums over them include it.
    """

    u: Array
    effects: Array  # Lambda u
    fields: Sweep
    z_residual: Array  # Z' w (y - mu)
    gram: Array
    elimination: Elimination
    score: Array  # downhill gradient in u
    step: Array
    value_error: Array  # of the objective, when the step is applied to first order
    is_settled: Array


def find_modes(
    batch: Batch,
    coefficients: Array,
    roots: Roots,
    precision: Array,
    u: Array,
    tolerance: Array,
) -> Modes:
    """Take damped Newton steps from ``u`` until each member's is within tolerance.

    ``u`` is (effects, 1, members), and ``tolerance`` bounds the step's change in eta.
    """
    rows, structure = batch.problem.rows, batch.problem.structure
    design = structure.design
    sweep = rows.sweeper(batch.copies.nodes, coefficients)
    longest = np.minimum(tolerance, _ROUGHEST)
    largest_error = 0.5 * np.minimum(tolerance, 1.0) ** 2
    for remaining in reversed(range(_MAX_STEPS)):
        effects = roots.scale(u)
        fields = sweep(design.to_rows(-effects))
        z_residual = batch.z_successes - design.from_rows(fields.fitted)
        z_residual *= precision
        gram = structure.gram.from_rows(fields.variance) * precision
        elimination = Elimination(structure, batch.copies, gram, roots)
        score = roots.scale(z_residual) - batch.copies.prior * u
        step = elimination.solve(score)
        # An absent level's terms are quadratic, so its step is exact however long.
        change = roots.scale(step) * batch.copies.present
        in_eta = change if structure.gram is design else design.to_rows(change)
        size = np.abs(in_eta).max(axis=(0, 1), initial=0.0)
        error = 0.3 * member_dot(score, step) * size + 0.1 * member_dot(change, change)
        moving = (size > longest) | (error > largest_error)
        if not remaining or not moving.any():
            break
        # The logistic loss is self-concordant: this length always descends.
        length = np.where(size > 1.0, np.log1p(size) / np.maximum(size, 1.0), 1.0)
        # Finished members stand still, so none depends on its batch.
        u = np.where(moving, u + length * step, u)
    return Modes(
        u, effects, fields, z_residual, gram, elimination, score, step, error, ~moving
    )
