"""The Laplace objective and its exact gradient.

    f = (loss + penalty) / dispersion + |u|^2 / 2 + log det H / 2,  at the modes u.

The modes move with the parameters. One extra solve with H, for the ``adjoint``,
carries that movement into the gradient.
"""

from typing import NamedTuple

import numpy as np

from skglmmboot._solver.algebra.elimination import LogDeterminant
from skglmmboot._solver.algebra.layout import Roots
from skglmmboot._solver.algebra.operators import member_dot
from skglmmboot._solver.objective.modes import Modes, find_modes
from skglmmboot._solver.objective.quadrature import Quadrature
from skglmmboot._solver.sums.problem import Batch
from skglmmboot._solver.sums.rows import RowSweep
from skglmmboot._typing import Array

# The relative error of a sum.
_ROUNDING: dict[type, float] = {np.float64: 1e-13, np.float32: 1e-7}


class Point(NamedTuple):
    """The objective at one parameter vector per member, with its working arrays."""

    batch: Batch
    params: Array  # (params, 1, members): coefficients, then theta
    precision: Array
    roots: Roots
    modes: Modes
    determinant: LogDeterminant
    half_leverage: Array  # half the posterior variance of each row's z'b
    adjoint: Array  # H^-1 times the derivative of log det H / 2 in u
    z_gradient: Array  # Z' (derivative of f in each row's linear predictor)
    in_roots: list[Array]  # per factor, each level's share of the gradient in the root
    value: Array
    value_error: Array
    penalty: Array | float
    gradient: Array  # (members, params)
    data_term: Array  # (loss + penalty) / dispersion
    quadrature: Quadrature | None = None

    @property
    def random_dof(self) -> Array:
        """The random effects' degrees of freedom: the trace of the hat matrix."""
        return member_dot(self.determinant.in_gram, self.modes.gram)

    @property
    def row_gradient(self) -> Array:
        """The derivative of f in each node's linear predictor."""
        if self.quadrature:
            return self.quadrature.row_gradient
        problem, fields = self.batch.problem, self.modes.fields
        moved = self.roots.scale(self.modes.step - self.adjoint)
        total = fields.fitted + self.half_leverage * fields.skewness
        total += problem.structure.design.to_rows(moved) * fields.variance
        total -= problem.rows.constants.successes[:, :1] * self.batch.copies.nodes
        return total * self.precision

    @property
    def precision_slope(self) -> Array:
        """The derivative of f in the log of the precision."""
        if self.quadrature:
            return self.quadrature.precision_slope + self.penalty
        modes = self.modes
        data_score = modes.score + self.batch.copies.prior * modes.u
        through_modes = member_dot(data_score, self.adjoint - modes.step)
        return self.data_term + 0.5 * self.random_dof + through_modes


def evaluate(
    batch: Batch, params: Array, precision: Array, u: Array, tolerance: Array
) -> Point:
    """Evaluate at ``params`` (members, params), searching for the modes from ``u``.

    ``u`` is (effects, 1, members); ``precision``, which is 1 / dispersion, and the
    modes' ``tolerance`` are per member. The result holds the value, the gradient and
    all that the Hessian needs.

    The last step to the modes is applied to first order instead of being taken, so
    eta shifts by ``Z Lambda (step - adjoint)`` in the gradient.
    """
    problem, structure = batch.problem, batch.problem.structure
    layout, design = structure.layout, structure.design
    params = np.ascontiguousarray(params.T)[:, None]
    coefficients = params[: problem.n_terms]
    roots = Roots(layout, params[problem.n_terms :])
    modes = find_modes(batch, coefficients, roots, precision, u, tolerance)
    determinant = modes.elimination.log_determinant()

    fields = modes.fields
    half_leverage = structure.gram.to_rows(0.5 * determinant.in_gram)
    row_gradient = half_leverage * fields.skewness
    z_skew = design.from_rows(row_gradient) * precision
    skew_gradient = roots.scale(z_skew)
    adjoint = modes.elimination.solve(skew_gradient)
    shift = design.to_rows(roots.scale(modes.step - adjoint))
    row_gradient += shift * fields.variance
    row_gradient += fields.fitted
    z_gradient = (design.from_rows(row_gradient) - batch.z_successes) * precision

    x_gradient = fields.sum_gradient(row_gradient, shift, half_leverage)
    in_coefficients = (x_gradient - batch.x_successes) * precision
    ridge_gradient = problem.ridge * coefficients
    shrinkage = ridge_gradient
    penalty: Array | float = 0.0
    if problem.penalty is not None:
        strength = batch.total_weight * precision
        in_penalty = (problem.penalty @ coefficients[:, 0] * strength)[:, None]
        penalty = 0.5 * member_dot(in_penalty, coefficients)
        shrinkage = shrinkage + in_penalty
    in_coefficients += shrinkage
    through_rows = layout.outer(z_gradient, modes.u + modes.step)
    through_modes = layout.outer(modes.z_residual, adjoint)
    parts = zip(through_rows, through_modes, determinant.in_roots, strict=True)
    in_roots = [rows + moved + 0.5 * direct for rows, moved, direct in parts]
    in_theta = layout.to_theta(in_roots, params.shape[1:])

    loss, loss_magnitude = _loss(batch, coefficients, modes)
    data_term = loss * precision + penalty
    prior_gradient = batch.copies.prior * modes.u
    value = data_term + 0.5 * (
        member_dot(prior_gradient, modes.u)
        + member_dot(ridge_gradient, coefficients)
        + member_dot(2.0 * skew_gradient - modes.score, modes.step)
        + determinant.value[0]
    )
    rounding = _ROUNDING[problem.rows.number_type] * (
        loss_magnitude * precision + layout.n_effects
    )
    point = Point(
        batch=batch,
        params=params,
        precision=precision,
        roots=roots,
        modes=modes,
        determinant=determinant,
        half_leverage=half_leverage,
        adjoint=adjoint,
        z_gradient=z_gradient,
        in_roots=in_roots,
        value=value,
        value_error=modes.value_error + rounding,
        penalty=penalty,
        data_term=data_term,
        gradient=np.concatenate([in_coefficients, in_theta])[:, 0].T,
    )
    if problem.n_quadrature == 1:
        return point
    rule = Quadrature(batch, params, precision, modes)
    in_coefficients = rule.in_coefficients + shrinkage
    gradient = np.concatenate([in_coefficients, rule.in_theta.sum(axis=0)[None]])
    return point._replace(
        quadrature=rule,
        value=rule.value + penalty + 0.5 * member_dot(ridge_gradient, coefficients),
        in_roots=[rule.in_theta[None, None]],
        gradient=gradient[:, 0].T,
    )


def _loss(batch: Batch, coefficients: Array, modes: Modes) -> tuple[Array, Array]:
    """Return ``sum w (log(1 / mu) + (1 - y) eta)`` and the scale of its rounding."""
    if batch.problem.is_tiny and isinstance(modes.fields, RowSweep):
        loss = modes.fields.whole_loss()
        return loss, loss
    curved = modes.fields.log_loss()
    if not np.isfinite(curved).all():
        negative_effects = batch.problem.structure.design.to_rows(-modes.effects)
        careful = modes.fields.log_loss(negative_effects)
        curved = np.where(np.isfinite(curved), curved, careful)
    fixed = member_dot(batch.x_failures, coefficients)
    linear = fixed + member_dot(batch.z_failures, modes.effects) + batch.offset_failures
    return curved + linear, curved + batch.total_weight
