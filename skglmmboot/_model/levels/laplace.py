"""The levels' conditional modes and SDs, with the coefficients and covariances held.

This is Laplace's normal about the mode, found by the solver's PIRLS. It is what glmmTMB
reports, and so what ``random_effects_`` holds and ``predict`` plugs in. Whatever
*averages* over a level uses ``posterior`` instead, which is centred on the mean.
"""

from typing import NamedTuple

import numpy as np

from skglmmboot._design.build import arrange
from skglmmboot._solver.algebra.layout import Factor, Roots
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._solver.algebra.structure import Structure
from skglmmboot._solver.objective.modes import Modes, find_modes
from skglmmboot._solver.sums.problem import Batch, Problem
from skglmmboot._solver.sums.rows import Rows
from skglmmboot._typing import Array

# Of the solver's search for modes: a round value.
_TOLERANCE = 1e-7
# A search that has not settled is resumed, up to this many in all: a backstop.
_MOST_SEARCHES = 5


class ConditionalModes(NamedTuple):
    """Effects are standard normal, as (levels, width, ...), in the user's order."""

    structure: Structure
    positions: list[int]  # each factor's, in the structure
    modes: Modes

    def by_factor(self, effects: Array) -> list[Array]:
        segments = self.structure.layout.segments
        return [
            segments[j].view(effects)[..., 0].swapaxes(0, 1) for j in self.positions
        ]

    @property
    def effects(self) -> list[Array]:
        return [u[..., 0] for u in self.by_factor(self.modes.u + self.modes.step)]

    @property
    def logits(self) -> Array:
        """The random part Zu of each row's linear predictor."""
        return self.structure.design.to_rows(self.modes.u + self.modes.step).ravel()

    def responses(self, forces: Array) -> list[Array]:
        """Return H⁻¹ Z' forces: the modes' shifts for (rows, k) score changes."""
        return self.by_factor(
            self.modes.elimination.solve(
                self.structure.design.from_rows(forces[:, :, None])
            )
        )

    def in_roots(self) -> list[Array]:
        """Return each factor's derivatives of log det H, for ``conditional_sds``."""
        derivatives = self.modes.elimination.log_determinant().in_roots
        return [derivatives[j] for j in self.positions]


def conditional_modes(
    fixed: Array,
    loadings: list[Array],
    levels: list[Array],
    y: Array,
    weights: Array,
    solver: str,
) -> ConditionalModes:
    """Find the conditional modes by penalised iteratively reweighted least squares.

    With η = fixed + Zu, the standard normal effects u minimise

        Σ w (log(1 + exp η) - y η) + u'u / 2,

    whose Hessian is H = Z' diag(w μ (1 - μ)) Z + I. Per factor, ``loadings`` are its
    (rows, width) entries of Z. ``levels`` are any integers, and the effects follow
    their sorted order. The ``weights`` w are already divided by the dispersion.
    """
    factors = []
    for columns, codes in zip(loadings, levels, strict=True):
        distinct, index = np.unique(codes, return_inverse=True)
        free = np.ones((columns.shape[1],) * 2, dtype=bool)
        factors.append(Factor(Grouping(index, len(distinct)), columns, False, free))
    arrangement = arrange(
        [f.grouping for f in factors], [len(f.free) for f in factors], solver
    )
    structure = arrangement.structure(factors, weights)
    no_features = np.zeros((1, len(y)))
    rows = Rows(no_features, *(values[:, None, None] for values in (y, weights, fixed)))
    batch = Batch.whole(Problem.of(rows, structure, None, 1.0, 1))
    layout = structure.layout
    u = np.zeros((layout.n_effects, 1, 1))
    identity = np.concatenate([s.root_rows == s.root_columns for s in layout.segments])
    roots = Roots(layout, 1.0 * identity[:, None, None])
    one = np.ones(1)
    for _ in range(_MOST_SEARCHES):
        with np.errstate(over="ignore"):
            modes = find_modes(
                batch, np.zeros((1, 1, 1)), roots, one, u, _TOLERANCE * one
            )
        if modes.is_settled[0]:
            break
        u = modes.u
    return ConditionalModes(structure, arrangement.positions, modes)


def conditional_sds(to_effects: Array, root: Array, in_root: Array) -> Array:
    """Return the SDs of Laplace's normal about the modes, as (levels, width).

    With S the covariance's symmetric ``root`` and M a level's block of Z'V⁻¹Z, the
    conditional covariance is S (I - S M S) S. The solver already has ``in_root``, the
    derivative 2 M S of its log-determinant in S, so no inverse is needed.
    """
    by_level = in_root.reshape(*root.shape, -1).transpose(2, 0, 1)
    outer = to_effects @ root
    posterior = outer @ (np.eye(len(root)) - 0.5 * root @ by_level) @ outer.T
    return np.sqrt(np.maximum(posterior.diagonal(axis1=1, axis2=2), 0.0))
