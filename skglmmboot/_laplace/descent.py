"""Safeguarded quasi-Newton steps between two Hessians.

Steps are taken in coordinates where the last Hessian is the identity, so their
length counts standard errors. An estimated dispersion is one more coordinate. Its
equation is not a gradient, which is why the update is Broyden's and not BFGS.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skglmmboot._laplace.dispersion import estimate_dispersion
from skglmmboot._laplace.objective import Point, evaluate
from skglmmboot._laplace.problem import Batch
from skglmmboot._typing import Array

_BACKTRACK = 0.3
_MIN_CURVATURE = 0.2
# Past this change in log dispersion the Hessian no longer describes the problem.
MAX_DISPERSION_DRIFT = 0.7


@dataclass
class _PerMember:
    """A record whose arrays all have the members on their first axis."""

    def take(self, members: Array) -> Self:
        return type(self)(*(values[members] for values in vars(self).values()))

    def put(self, members: Array, other: Self) -> None:
        for name, values in vars(self).items():
            values[members] = getattr(other, name)


@dataclass
class Position(_PerMember):
    params: Array
    log_dispersion: Array
    u: Array

    def evaluate(self, batch: Batch, tolerance: Array) -> Point:
        u = np.ascontiguousarray(self.u.T)[:, None]
        precision = np.exp(-self.log_dispersion)
        return evaluate(batch, self.params, precision, u, tolerance)


@dataclass
class Reading(_PerMember):
    """The few numbers of a ``Point`` that steer the search."""

    value: Array
    value_error: Array
    precision_slope: Array
    random_dof: Array
    gradient: Array
    dispersion_gap: Array  # log of the estimated over the current dispersion
    u: Array

    @classmethod
    def of(cls, point: Point) -> "Reading":
        gap = np.zeros(point.batch.size)
        if point.batch.problem.dispersion is None:
            gap = np.log(estimate_dispersion(point) * point.precision)
        return cls(
            np.where(point.modes.is_settled, point.value, np.inf),
            point.value_error,
            point.precision_slope,
            point.random_dof,
            point.gradient,
            gap,
            (point.modes.u + point.modes.step)[:, 0].T,
        )


@dataclass
class Metric(_PerMember):
    """What a Hessian contributes to later steps; one may serve all the members."""

    root: Array  # root @ root' is the inverse Hessian, made positive definite
    mode_slopes: Array  # (members, effects, params)
    least_pull: Array  # the gradient to assume, at least, along each column of root


@dataclass
class _Search(_PerMember):
    member: Array
    residual: Array
    inverse_jacobian: Array
    length: Array
    drift: Array
    dispersion_unit: Array


def dispersion_unit(batch: Batch) -> Array:
    """Roughly the standard error of the log dispersion."""
    return np.sqrt(2.0 / batch.n_rows)


def descend(
    batch: Batch,
    position: Position,
    reading: Reading,
    metric: Metric,
    budget: Array,
    tolerance: float,
) -> Array:
    """Move ``position`` in place, and return the evaluations that each member used."""
    size = batch.size
    unit = dispersion_unit(batch)
    residual = _residual(reading, metric, unit)
    pull = residual[:, :-1]
    pull[:] = np.copysign(np.maximum(np.abs(pull), metric.least_pull), pull)
    identity = np.eye(residual.shape[1])
    search = _Search(
        np.arange(size),
        residual,
        np.repeat(identity[None], size, axis=0),
        np.ones(size),
        np.zeros(size),
        unit,
    )
    current = position.take(search.member)
    used = np.zeros(size, dtype=int)
    while True:
        step = -_apply(search.inverse_jacobian, search.residual)
        distance = np.sqrt(_dot(step, step))
        step, trial = _propose(current, metric, search, step)
        # A step this short is safe unchecked: the next Hessian evaluates it anyway.
        arrived = distance < tolerance
        leaving = (
            arrived
            | (used[search.member] >= budget[search.member])
            | (np.abs(search.drift) > MAX_DISPERSION_DRIFT)
            | ~np.isfinite(distance)
        )
        if leaving.any():
            current.put(arrived, trial.take(arrived))
            position.put(search.member[leaving], current.take(leaving))
            staying = np.flatnonzero(~leaving)
            if not len(staying):
                return used
            batch, step = batch.take(staying), step[staying]
            search = search.take(staying)
            metric = metric if len(metric.root) == 1 else metric.take(staying)
            current, trial = current.take(staying), trial.take(staying)
            reading = reading.take(staying)

        used[search.member] += 1
        # The modes need be no more exact than the parameters are.
        mode_tolerance = 0.5 * np.sqrt(_dot(step, step)) + 1e-10
        seen = Reading.of(trial.evaluate(batch, mode_tolerance))
        trial.u = seen.u
        change = trial.log_dispersion - current.log_dispersion
        residual = _residual(seen, metric, search.dispersion_unit)
        accepted = _improved(reading, seen, change) & np.isfinite(residual).all(axis=1)
        _update_jacobian(search, step, residual)
        search.length = np.where(accepted, 1.0, _BACKTRACK * search.length)
        search.drift += np.where(accepted, change, 0.0)
        if not accepted.all():
            rejected = ~accepted
            search.inverse_jacobian[rejected] = identity
            residual[rejected] = search.residual[rejected]
            trial.put(rejected, current.take(rejected))
            seen.put(rejected, reading.take(rejected))
        current, reading, search.residual = trial, seen, residual


def _residual(reading: Reading, metric: Metric, unit: Array) -> Array:
    whitened = _apply(metric.root.swapaxes(1, 2), reading.gradient)
    return np.concatenate([whitened, (-reading.dispersion_gap / unit)[:, None]], axis=1)


def _propose(
    current: Position, metric: Metric, search: _Search, step: Array
) -> tuple[Array, Position]:
    """Shorten the step as needed, and predict the modes at its end."""
    move = _apply(metric.root, step[:, :-1])
    change = step[:, -1] * search.dispersion_unit
    reach = np.maximum(2.0, np.abs(current.params).max(axis=1))
    excess = np.maximum(np.abs(move).max(axis=1) / reach, np.abs(change))
    length = search.length / np.maximum(excess, 1.0)
    move *= length[:, None]
    return step * length[:, None], Position(
        current.params + move,
        current.log_dispersion + change * length,
        current.u + _apply(metric.mode_slopes, move),
    )


def _improved(before: Reading, after: Reading, dispersion_change: Array) -> Array:
    """Compare objectives at the new dispersion, allowing for their known errors."""
    carried = before.precision_slope * np.expm1(-dispersion_change)
    carried += 0.1 * before.random_dof * dispersion_change**2
    allowance = before.value_error + after.value_error
    return after.value < before.value + carried + allowance


def _update_jacobian(search: _Search, step: Array, residual: Array) -> None:
    """Apply Broyden's update, damped so that it never learns a negative curvature."""
    image = _apply(search.inverse_jacobian, residual - search.residual)
    squared = _dot(step, step)
    ratio = _dot(step, image) / squared
    damping = np.where(ratio < _MIN_CURVATURE, (1 - _MIN_CURVATURE) / (1 - ratio), 1.0)
    weight = damping / (np.maximum(ratio, _MIN_CURVATURE) * squared)
    correction = weight[:, None] * (step - image)
    search.inverse_jacobian += correction[:, :, None] * (
        step[:, None] @ search.inverse_jacobian
    )


def _apply(matrices: Array, vectors: Array) -> Array:
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _dot(left: Array, right: Array) -> Array:
    return (left * right).sum(axis=1)
