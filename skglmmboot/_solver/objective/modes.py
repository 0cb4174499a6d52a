"""The inner problem: the random effects' conditional modes."""

from typing import NamedTuple

import numpy as np

from skglmmboot._solver.algebra.elimination import Elimination
from skglmmboot._solver.algebra.layout import Roots
from skglmmboot._solver.algebra.operators import member_dot
from skglmmboot._solver.sums.kernel import Sweep
from skglmmboot._solver.sums.problem import Batch
from skglmmboot._typing import Array

# A member that needs more Newton steps is left unsettled.
_MAX_STEPS = 45
# In these first steps each effect is damped separately, which need not descend.
_BOLD_STEPS = 8
# The longest step that is ever applied to first order only.
_ROUGHEST = 0.3
# A step this long in eta has two more to follow.
_FAR = 0.7
# If one does, and at most this share of the members still move, they go on alone.
_FEW = 0.4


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
    """Find the conditional modes by penalised IRLS (PIRLS), starting from ``u``.

    The Newton step is H⁻¹ (Λr - Du), in the notation of docs/solver.md. If it would
    change some eta by s > 1, it is damped by log(1 + s) / s. ``u`` is (effects, 1,
    members), and ``tolerance`` bounds each member's last change in eta.
    """
    search = everyone = _Search(batch, coefficients, roots, precision, tolerance)
    members, whole = np.arange(batch.size), u
    for n_steps in range(1, _MAX_STEPS):
        modes, change, size = search.at(u)
        if not (moving := ~modes.is_settled).any():
            if search is everyone:
                return modes
            break
        # The logistic loss is self-concordant: this length always descends.
        length = np.where(size > 1.0, np.log1p(size) / np.maximum(size, 1.0), 1.0)
        if n_steps <= _BOLD_STEPS and not roots.layout.has_slopes and size.max() > 1.0:
            # But one far level would hold back all, so at first damp each apart.
            by_effect = np.maximum(np.abs(change), 1.0)
            length = np.where(size > 1.0, np.log2(1.0 + by_effect) / by_effect, length)
        # Finished members stand still, so none depends on its batch.
        u = np.where(moving, u + length * modes.step, u)
        if moving.mean() <= _FEW and (search is not everyone or (size > _FAR).any()):
            # The last few go on alone, and then one pass gathers all.
            whole = u if search is everyone else _put(whole, members, u)
            staying = moving.nonzero()[0]
            search, members, u = search.take(staying), members[staying], u[..., staying]
    return everyone.at(u if search is everyone else _put(whole, members, u))[0]


def _put(whole: Array, members: Array, u: Array) -> Array:
    whole[..., members] = u
    return whole


class _Search:
    def __init__(
        self,
        batch: Batch,
        coefficients: Array,
        roots: Roots,
        precision: Array,
        tolerance: Array,
    ) -> None:
        self._batch, self._coefficients, self._roots = batch, coefficients, roots
        self._precision, self._tolerance = precision, tolerance
        self._sweep = batch.problem.rows.sweeper(batch.copies.nodes, coefficients)

    def take(self, members: Array) -> "_Search":
        roots = self._roots
        theta = np.broadcast_to(roots.theta, (len(roots.theta), 1, self._batch.size))
        return _Search(
            self._batch.take(members),
            self._coefficients.take(members, axis=-1),
            Roots(roots.layout, theta.take(members, axis=-1)),
            self._precision[members],
            self._tolerance[members],
        )

    def at(self, u: Array) -> tuple[Modes, Array, Array]:
        """Return the state at ``u``, with its Newton step.

        Also return that step's change in the effects, and its largest change in eta.
        """
        batch, roots, precision = self._batch, self._roots, self._precision
        structure, tolerance = batch.problem.structure, self._tolerance
        design, effects = structure.design, roots.scale(u)
        fields = self._sweep(design.to_rows(-effects))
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
        moving = size > np.minimum(tolerance, _ROUGHEST)
        moving |= error > 0.5 * np.minimum(tolerance, 1.0) ** 2
        modes = Modes(
            u,
            effects,
            fields,
            z_residual,
            gram,
            elimination,
            score,
            step,
            error,
            ~moving,
        )
        return modes, change, size
