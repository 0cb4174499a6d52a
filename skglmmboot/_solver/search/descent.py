"""Safeguarded quasi-Newton steps between two Hessians.

Steps are taken in coordinates where the last Hessian is the identity, so their
length counts standard errors. An estimated dispersion is one more coordinate. Its
equation is not a gradient, which is why the usual update is Broyden's and not BFGS.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Self

import numpy as np

from skglmmboot._solver.algebra.layout import EffectLayout
from skglmmboot._solver.objective.dispersion import estimate_dispersion
from skglmmboot._solver.objective.laplace import Point, evaluate
from skglmmboot._solver.sums.problem import Batch
from skglmmboot._typing import Array

# A rejected step is cut to this share. A round value.
_BACKTRACK = 0.3
# The least share of the expected curvature that an update accepts: Powell's value.
_MIN_CURVATURE = 0.2
# Past this change in log dispersion the Hessian no longer describes the problem.
MAX_DISPERSION_DRIFT = 0.7
# Nor does it once the roots have grown by this factor.
_MOST_GROWTH = 2.0
# Most searches end within these steps, and need neither that check nor the next.
_FEW_STEPS = 3
# The last error in predicting the modes is extrapolated by at most this multiple.
_MOST_CARRIED = 3.0
# Until a root has moved by this share, a line in u predicts as well as one in Λu.
_SMALL_MOVE = 0.1


@dataclass
class _PerMember:
    """A record whose arrays all have the members on their first axis."""

    def take(self, members: Array) -> Self:
        return type(self)(*(values[members] for values in vars(self).values()))

    def put(self, members: Array, other: Self) -> None:
        for name, values in vars(self).items():
            values[members] = getattr(other, name)

    def choose(self, mask: Array, other: Self) -> None:
        """Take over the other's values for the masked members."""
        for name, values in vars(self).items():
            np.copyto(values.T, getattr(other, name).T, where=mask)


@dataclass
class Position(_PerMember):
    """Where each member stands, with a guess at its modes."""

    params: Array
    log_dispersion: Array
    u: Array

    def evaluate(self, batch: Batch, tolerance: Array) -> Point:
        u = np.ascontiguousarray(self.u.T)[:, None]
        precision = np.exp(-self.log_dispersion)
        return evaluate(batch, self.params, precision, u, tolerance)


@dataclass
class Evaluation(_PerMember):
    """The few numbers of a ``Point`` that steer the search."""

    value: Array
    value_error: Array
    precision_slope: Array
    random_dof: Array
    gradient: Array
    dispersion_gap: Array  # log of the estimated over the current dispersion
    u: Array

    @classmethod
    def of(cls, point: Point) -> "Evaluation":
        gap, slope, dof = np.zeros((3, point.batch.size))
        if point.batch.problem.dispersion is None:
            gap = np.log(estimate_dispersion(point) * point.precision)
            slope, dof = point.precision_slope, point.random_dof
        value = np.where(point.modes.is_settled, point.value, np.inf)
        u = (point.modes.u + point.modes.step)[:, 0].T
        return cls(value, point.value_error, slope, dof, point.gradient, gap, u)


@dataclass
class Preconditioner(_PerMember):
    """What a Hessian contributes to later steps; an array may serve all members."""

    root: Array  # root @ root' is the inverse Hessian, made positive definite
    mode_slopes: Array  # (members, effects, params)
    least_gradient: Array  # the gradient to assume, at least, along each column of root
    excess: Array  # how much tighter than usual the tolerance is here
    # Where the slopes were taken.
    theta: Array
    u: Array

    def take(self, members: Array) -> Self:
        arrays = (v if len(v) == 1 else v[members] for v in vars(self).values())
        return type(self)(*arrays)


@dataclass
class _Search(_PerMember):
    """The state of the members that are still moving."""

    member: Array  # place in the batch that ``descend`` was given
    steps_left: Array
    residual: Array  # the whitened gradient, then the dispersion's equation
    inverse_jacobian: Array
    length: Array  # share of the next step to take; cut by each rejection
    drift: Array  # change in log dispersion since the Hessian
    dispersion_unit: Array
    level_noise: Array
    largest_root: Array  # that the Hessian still serves for
    tolerance: Array
    last_distance: Array
    # The last step over its squared length, and how far its modes were from the guess.
    last_step: Array
    last_miss: Array


def dispersion_unit(batch: Batch) -> Array:
    """Roughly the standard error of the log dispersion."""
    return np.sqrt(2.0 / batch.n_rows)


def descend(
    batch: Batch,
    position: Position,
    evaluation: Evaluation,
    preconditioner: Preconditioner,
    budget: Array,
    patience: int,
    tolerance: Array,
    least_rate: float,
    on_step: Callable[[], object],
    use_bfgs: bool,
) -> Array:
    """Move ``position`` in place, and return the evaluations that each member used.

    Each step is Broyden's for the equations ``residual = 0``, of shape (members,
    params + 1), and is kept only if the objective falls. ``evaluation`` belongs to
    ``position``. A member stops when its next step should end within ``tolerance``
    standard errors, given that steps shrink by ``least_rate`` at best; or when its
    ``budget`` of evaluations is spent, or its dispersion has drifted too far. After
    ``patience`` evaluations it also stops at the first step that is kept.
    ``use_bfgs`` takes the Jacobian for symmetric, which saves steps among many roots.
    """
    size = batch.size
    unit = dispersion_unit(batch)
    residual = _residual(evaluation, preconditioner.root, unit)
    gradient = residual[:, :-1]
    magnitude = np.maximum(np.abs(gradient), preconditioner.least_gradient)
    gradient[:] = np.copysign(magnitude, gradient)
    identity = np.eye(residual.shape[1])
    layout = batch.problem.structure.layout
    noise = batch.problem.level_noise(np.exp(position.log_dispersion))
    has_large_root = not layout.has_slopes and (abs(preconditioner.theta) > noise).any()
    search = _Search(
        np.arange(size),
        budget.copy(),
        residual,
        np.repeat(identity[None], size, axis=0),
        np.ones(size),
        np.zeros(size),
        unit,
        noise,
        _MOST_GROWTH * _largest_root(position, batch),
        np.broadcast_to(tolerance, size),
        np.full(size, np.inf),
        np.zeros(residual.shape),
        np.zeros((size, 1)),
    )
    current = position.take(search.member)
    used = np.zeros(size, dtype=int)
    # BFGS goes with rough Hessians, so a stop that comes too early costs little.
    caution = 1.0 if use_bfgs else 2.0
    for n_steps in count():
        step = -_apply(search.inverse_jacobian, search.residual)
        distance = np.sqrt(_dot(step, step))
        length, trial = _propose(current, preconditioner, search, step)
        if has_large_root:
            _follow_effects(trial, current, preconditioner, search.level_noise, layout)
        is_stale = np.abs(search.drift) > MAX_DISPERSION_DRIFT
        step *= length[:, None]
        if n_steps >= patience:
            is_stale |= search.length == 1.0
        if n_steps >= _FEW_STEPS:
            is_stale |= _largest_root(current, batch) > search.largest_root
            search.last_miss = _carried_miss(search, step)
            trial.u += search.last_miss
        rate = np.minimum(caution * distance / search.last_distance, 1.0)
        rate = np.maximum(rate, least_rate)
        is_near = distance * rate < search.tolerance
        search.last_distance = distance
        going = ~is_near & (distance >= 0) & (search.steps_left > 0) & ~is_stale
        # The modes need be no more exact than the parameters are.
        mode_tolerance = 0.5 * length * distance + 1e-10
        if not going.all():
            # A step this short is safe unchecked: the next Hessian evaluates it anyway.
            current.choose(is_near, trial)
            position.put(search.member, current)
            used[search.member] = budget[search.member] - search.steps_left
            staying = going.nonzero()[0]
            if not len(staying):
                break
            mode_tolerance = mode_tolerance[staying]
            batch, step = batch.take(staying), step[staying]
            search = search.take(staying)
            preconditioner = preconditioner.take(staying)
            current, trial = current.take(staying), trial.take(staying)
            evaluation = evaluation.take(staying)

        search.steps_left -= 1
        seen = Evaluation.of(trial.evaluate(batch, mode_tolerance))
        if n_steps + 1 >= _FEW_STEPS:
            search.last_miss = seen.u - trial.u + search.last_miss
            search.last_step = step / _dot(step, step)[:, None]
        trial.u = seen.u
        on_step()
        change = trial.log_dispersion - current.log_dispersion
        residual = _residual(seen, preconditioner.root, search.dispersion_unit)
        (_update_bfgs if use_bfgs else _update_broyden)(search, step, residual)
        is_finite = np.isfinite(residual).all(axis=1)
        rejected = ~(_improved(evaluation, seen, change) & is_finite)
        search.length = np.where(rejected, _BACKTRACK * search.length, 1.0)
        if rejected.any():
            search.inverse_jacobian[rejected] = identity
            search.last_miss[rejected] = search.last_step[rejected] = 0.0
            residual[rejected], change[rejected] = search.residual[rejected], 0.0
            trial.choose(rejected, current)
            seen.choose(rejected, evaluation)
        search.drift += change
        current, evaluation, search.residual = trial, seen, residual
    return used


def _largest_root(position: Position, batch: Batch) -> Array:
    return np.abs(position.params[:, batch.problem.n_terms :]).max(axis=1, initial=0.0)


def _carried_miss(search: _Search, step: Array) -> Array:
    """Extrapolate the last error in the predicted modes: a secant correction."""
    along = np.clip(_dot(step, search.last_step), -_MOST_CARRIED, _MOST_CARRIED)
    return along[:, None] * search.last_miss


def _residual(evaluation: Evaluation, root: Array, unit: Array) -> Array:
    """Return the gradient and the dispersion's gap, both in standard errors."""
    whitened = _apply(root.swapaxes(1, 2), evaluation.gradient)
    gap = -evaluation.dispersion_gap / unit
    return np.concatenate([whitened, gap[:, None]], axis=1)


def _propose(
    current: Position, preconditioner: Preconditioner, search: _Search, step: Array
) -> tuple[Array, Position]:
    """Return the share of the step to take, and its end with the modes predicted."""
    move = _apply(preconditioner.root, step[:, :-1])
    change = step[:, -1] * search.dispersion_unit
    reach = np.maximum(2.0, np.abs(current.params).max(axis=1))
    excess = np.maximum(np.abs(move).max(axis=1) / reach, np.abs(change))
    length = search.length / np.maximum(excess, 1.0)
    move *= length[:, None]
    return length, Position(
        current.params + move,
        current.log_dispersion + change * length,
        current.u + _apply(preconditioner.mode_slopes, move),
    )


def _follow_effects(
    trial: Position,
    current: Position,
    origin: Preconditioner,
    noise: Array,
    layout: EffectLayout,
) -> None:
    """Predict the modes from a line in the effects b = θu, where θ > ``noise``.

    The data then hold b in place, whatever θ is. A line in u would miss b by the
    product of the two changes, and with SDs that run away that is many logits.
    """
    theta = trial.params[:, -layout.n_theta :]
    has_moved = np.abs(theta - origin.theta) > _SMALL_MOVE * np.abs(theta)
    if not has_moved.any():
        return
    least = np.minimum(np.abs(origin.theta), theta * np.sign(origin.theta))
    follows = has_moved & (least > noise)
    theta_change = theta - current.params[:, -layout.n_theta :]
    for k in follows.any(axis=0).nonzero()[0]:
        where = layout.segments[k].effects
        u, predicted = current.u[:, where], trial.u[:, where]
        # The new b is θu + θ₀ du + u₀ dθ, where 0 marks the origin.
        change = origin.theta[:, k, None] * (predicted - u)
        change += (origin.u[:, where] - u) * theta_change[:, k, None]
        np.copyto(predicted, u + change / theta[:, k, None], where=follows[:, k, None])


def _improved(before: Evaluation, after: Evaluation, dispersion_change: Array) -> Array:
    """Compare objectives at the new dispersion, allowing for their known errors."""
    carried = before.precision_slope * np.expm1(-dispersion_change)
    carried += 0.1 * before.random_dof * dispersion_change**2
    allowance = before.value_error + after.value_error
    return after.value < before.value + carried + allowance


def _update_broyden(search: _Search, step: Array, residual: Array) -> None:
    """Apply Broyden's update, damped so that it never learns a negative curvature."""
    image = _apply(search.inverse_jacobian, residual - search.residual)
    squared = _dot(step, step)
    ratio = _dot(step, image) / squared
    # Powell's damping, which lifts a lower ratio to the minimum.
    ratio = np.maximum(ratio, _MIN_CURVATURE * (1.0 - ratio) / (1.0 - _MIN_CURVATURE))
    correction = (step - image) / (ratio * squared)[:, None]
    row = step[:, None] @ search.inverse_jacobian
    search.inverse_jacobian += correction[:, :, None] * row


def _update_bfgs(search: _Search, step: Array, residual: Array) -> None:
    """Apply the BFGS update, with the same damping."""
    inverse = search.inverse_jacobian
    whole_step = _apply(inverse, search.residual)
    length = np.sqrt(_dot(step, step) / _dot(whole_step, whole_step))
    expected, change = -length[:, None] * search.residual, residual - search.residual
    ratio = _dot(step, change) / _dot(step, expected)
    kept = (1.0 - _MIN_CURVATURE) / np.maximum(1.0 - ratio, 1.0 - _MIN_CURVATURE)
    change = expected + kept[:, None] * (change - expected)
    miss, along = step - _apply(inverse, change), step / _dot(step, change)[:, None]
    miss -= 0.5 * _dot(miss, change)[:, None] * along
    half = miss[:, :, None] * along[:, None]
    inverse += half + half.swapaxes(1, 2)


def _apply(matrices: Array, vectors: Array) -> Array:
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _dot(left: Array, right: Array) -> Array:
    return np.add.reduce(left * right, axis=1)
