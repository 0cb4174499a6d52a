"""The Laplace objective and its exact gradient.

    f = (loss + penalty) / dispersion + |u|^2 / 2 + log det H / 2,  at the modes u.

The modes move with the parameters. One extra solve with H, for the ``adjoint``,
carries that movement into the gradient.
"""

from dataclasses import dataclass

import numpy as np

from skglmmboot._laplace.elimination import LogDeterminant
from skglmmboot._laplace.modes import Modes, find_modes, negative_fixed_predictor
from skglmmboot._laplace.operators import member_dot
from skglmmboot._laplace.problem import Batch
from skglmmboot._typing import Array


@dataclass(frozen=True)
class Point:
    """The objective at one parameter vector per member, with its working arrays."""

    batch: Batch
    params: Array  # (params, 1, members): coefficients, then theta
    precision: Array
    roots: list[Array]
    modes: Modes
    determinant: LogDeterminant
    skewness: Array  # derivative of the rows' variance in the linear predictor
    half_leverage: Array  # half the posterior variance of each row's z'b
    adjoint: Array
    z_pull: Array  # Z' (derivative of f in each row's linear predictor)
    value: Array
    value_error: Array
    penalty: Array
    gradient: Array  # (members, params)
    precision_slope: Array  # derivative of f in log precision
    random_dof: Array  # degrees of freedom that the random effects use


def evaluate(
    batch: Batch, params: Array, precision: Array, u: Array, tolerance: Array
) -> Point:
    """Evaluate at ``params`` (members, params), searching for the modes from ``u``.

    The last step to the modes is applied to first order instead of being taken.
    """
    problem, structure = batch.problem, batch.problem.structure
    layout, design = structure.layout, structure.design
    params = np.ascontiguousarray(params.T)[:, None]
    coefficients = params[: problem.n_terms]
    roots = layout.roots(params[problem.n_terms :])
    modes = find_modes(batch, coefficients, roots, precision, u, tolerance)
    determinant = modes.elimination.log_determinant()

    skewness = modes.variance / modes.inverse_mean
    skewness *= -2.0
    skewness += modes.variance
    half_leverage = structure.gram.to_rows(0.5 * determinant.in_gram)
    pull = half_leverage * skewness
    mode_pull = layout.scale_transposed(roots, design.from_rows(pull) * precision)
    adjoint = modes.elimination.solve(mode_pull)
    response = design.to_rows(layout.scale(roots, modes.step - adjoint))
    response *= modes.variance
    pull += response
    pull += modes.fitted
    z_pull = (design.from_rows(pull) - batch.z_successes) * precision

    in_coefficients = (problem.sum_features(pull) - batch.x_successes) * precision
    penalty = np.zeros(batch.size)
    if problem.penalty is not None:
        strength = batch.total_weight * precision
        shrinkage = (problem.penalty @ coefficients[:, 0] * strength)[:, None]
        penalty = 0.5 * member_dot(shrinkage, coefficients)
        in_coefficients += shrinkage
    in_coefficients += problem.ridge * coefficients
    in_roots = [
        through_rows + through_modes + 0.5 * direct
        for through_rows, through_modes, direct in zip(
            layout.outer(z_pull, modes.u + modes.step),
            layout.outer(modes.z_residual, adjoint),
            determinant.in_roots,
            strict=True,
        )
    ]
    in_theta = layout.to_theta(in_roots, params.shape[1:])

    loss, loss_magnitude = _loss(batch, coefficients, modes)
    data_term = loss * precision + penalty
    prior_pull = batch.copies.prior * modes.u
    last_gain = member_dot(modes.score, modes.step)
    value = (
        data_term
        + 0.5 * (member_dot(prior_pull, modes.u) + determinant.value[0] - last_gain)
        + member_dot(mode_pull, modes.step)
        + 0.5 * problem.ridge * member_dot(coefficients, coefficients)
    )
    random_dof = member_dot(determinant.in_gram, modes.gram)
    size = modes.step_size
    return Point(
        batch=batch,
        params=params,
        precision=precision,
        roots=roots,
        modes=modes,
        determinant=determinant,
        skewness=skewness,
        half_leverage=half_leverage,
        adjoint=adjoint,
        z_pull=z_pull,
        value=value,
        value_error=(random_dof * size + last_gain) * size
        + 1e-13 * (loss_magnitude * precision + layout.n_effects),
        penalty=penalty,
        gradient=np.concatenate([in_coefficients, in_theta])[:, 0].T,
        precision_slope=data_term
        + 0.5 * random_dof
        + member_dot(modes.score + prior_pull, adjoint - modes.step),
        random_dof=random_dof,
    )


def _loss(batch: Batch, coefficients: Array, modes: Modes) -> tuple[Array, Array]:
    """Return ``sum w (log(1 / mu) + (1 - y) eta)`` and the scale of its rounding."""
    curved = member_dot(batch.weights, np.log(modes.inverse_mean))
    if not np.isfinite(curved).all():
        negative = negative_fixed_predictor(batch, coefficients)
        negative -= batch.problem.structure.design.to_rows(modes.effects)
        careful = member_dot(batch.weights, np.logaddexp(0.0, negative))
        curved = np.where(np.isfinite(curved), curved, careful)
    linear = (
        member_dot(batch.x_failures, coefficients)
        + member_dot(batch.z_failures, modes.effects)
        + batch.offset_failures
    )
    return curved + linear, curved + batch.total_weight
