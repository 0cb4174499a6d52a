"""A Hessian without an elimination for each parameter, for refits with many of them.

The log-determinant's share is taken level by level, as if the levels were apart and
the rows' variances fixed. With M a level's ``Z' V^-1 Z`` and ``Sigma = S^2``, it is::

    sum(tr(M S_j S_k) - tr(M d_j(Sigma) M d_k(Sigma)) / 2)

What that misses in the coefficients' rows is taken from the full data: the *shortfall*.
At the optimum, differences of the gradient make the result exact, by a block BFGS
update, along the directions in which the coefficients' covariance is still in doubt.
"""

import numpy as np

from skglmmboot._solver.algebra.elimination import Elimination
from skglmmboot._solver.algebra.layout import Roots
from skglmmboot._solver.algebra.operators import symmetric_root
from skglmmboot._solver.objective.hessian import Hessian, hessian
from skglmmboot._solver.objective.laplace import Point, evaluate
from skglmmboot._solver.sums.problem import Batch
from skglmmboot._typing import Array

# A root this far from zero, in a level's sampling errors, can be divided by.
_LEAST_ROOT = 1e-6
_DIFFERENCE = 1e-4  # in standard errors
# The largest share by which a variance may be corrected; a tenth of it remains.
_MOST_CORRECTION = 8e-3
# Evaluations that this costs, beside one for each coefficient.
_OVERHEAD = 4
# A variance is taken to be off by the shortfall's whole share in it, and by this much
# of the share that theta adds to it. The true error is usually a third of that sum.
_THETA_ERROR = 0.2
# Beyond this sum, a direction is corrected.
_MOST_DOUBT = 4e-3


def is_cheaper(batch: Batch) -> bool:
    """Tell whether a rough Hessian and its correction cost less than an exact one."""
    problem = batch.problem
    has_many = problem.structure.layout.n_theta > _OVERHEAD + problem.n_terms // 4
    return has_many and problem.structure.prefers_one_member and batch.size == 1


def level_information(point: Point) -> list[Array]:
    """Return each level's ``Z' V^-1 Z``, times its copies, for a single member."""
    problem, layout = point.batch.problem, point.batch.problem.structure.layout
    least = _LEAST_ROOT * problem.level_noise(1.0 / point.precision)[0]
    theta, in_roots = point.params[problem.n_terms :, 0, 0], point.determinant.in_roots
    lifted = layout.map_eigenvalues(
        theta[None],
        lambda sds, factor: np.copysign(np.maximum(np.abs(sds), least[factor]), sds),
    )[0]
    if np.abs(lifted - theta).max() > 1e-3 * least.min():
        theta, roots = lifted, Roots(layout, lifted[:, None, None])
        moved = Elimination(
            problem.structure, point.batch.copies, point.modes.gram, roots
        )
        in_roots = moved.log_determinant().in_roots
    # The log-determinant's derivative in a level's root S is 2 (Z' V^-1 Z) S.
    return [
        0.5 * in_root[..., 0, 0].transpose(2, 0, 1) @ np.linalg.inv(segment.root(theta))
        for segment, in_root in zip(layout.segments, in_roots, strict=True)
    ]


def rough_hessian(point: Point, max_elements: int, shortfall: Array | float) -> Hessian:
    """Return a single member's Hessian, with the level-by-level formula above.

    It is good to about a quarter, which is enough to precondition the steps.
    """
    problem = point.batch.problem
    second = hessian(point, max_elements, None, first_exact=problem.n_params)
    theta = point.params[problem.n_terms :, 0, 0]
    in_theta = second.matrix[0, problem.n_terms :, problem.n_terms :]
    segments, copies = problem.structure.layout.segments, point.batch.copies.levels
    for segment, totals, counts in zip(
        segments, level_information(point), copies, strict=True
    ):
        units = segment.root(np.eye(len(theta))[:, segment.theta]).T
        half = units @ segment.root(theta)
        changes = half + half.swapaxes(1, 2)
        pairs = np.tensordot(totals, totals / np.maximum(counts, 1.0), (0, 0))
        share = np.einsum("jab,kba->jk", totals.sum(axis=0) @ units, units)
        share -= 0.5 * np.einsum(
            "jda,kda->jk", np.einsum("abcd,jbc->jda", pairs, changes), changes
        )
        in_theta[segment.theta, segment.theta] += 0.5 * (share + share.T)
    return second._replace(matrix=second.matrix + shortfall)


def find_shortfall(point: Point, exact: Hessian, max_elements: int) -> Array | None:
    """Return what a rough Hessian lacks on the data; None if it is of no use.

    Theta's own block is left at zero, since its error differs in each resample.
    """
    if not (is_cheaper(point.batch) and np.isfinite(exact.matrix).all()):
        return None
    n_terms = point.batch.problem.n_terms
    shortfall = (exact.matrix - rough_hessian(point, max_elements, 0.0).matrix)[0]
    shortfall[n_terms:, n_terms:] = 0.0
    return shortfall


def _in_doubt(matrix: Array, root: Array, shortfall: Array, n_terms: int) -> Array:
    """Return the whitened directions in which a variance may be too far off."""
    whitened = np.linalg.qr(root[:n_terms].T)[0]
    directions = root @ whitened
    borrowed, in_terms = directions.T @ shortfall @ directions, directions[:n_terms]
    from_theta = in_terms.T @ matrix[:n_terms, :n_terms] @ in_terms - np.eye(n_terms)
    doubt = symmetric_root(borrowed @ borrowed) + _THETA_ERROR * from_theta
    shares, axes = np.linalg.eigh(doubt)
    return whitened @ axes[:, shares > _MOST_DOUBT]


def corrected(
    point: Point, rough: Hessian, root: Array, shortfall: Array
) -> Hessian | None:
    """Apply a block BFGS update, or return None if that cannot be trusted.

    ``root @ root'`` is the inverse of the rough Hessian.
    """
    batch, matrix = point.batch, rough.matrix[0]
    whitened = _in_doubt(matrix, root, shortfall, batch.problem.n_terms)
    if not whitened.size:
        return rough
    directions = root @ whitened
    images = np.empty(directions.shape)
    for direction, image in zip(_DIFFERENCE * directions.T, images.T, strict=True):
        # From the same unfinished modes, whose small error then cancels.
        u = point.modes.u + (rough.mode_slopes[:, :, 0] @ direction)[:, None, None]
        moved = evaluate(
            batch, point.params[:, 0].T + direction, point.precision, u, np.ones(1)
        )
        image[:] = (moved.gradient - point.gradient)[0] / _DIFFERENCE
    before, inner = matrix @ directions, directions.T @ images
    outside = root.T @ images - whitened @ inner
    if not (outside * outside).sum(axis=0).max() < _MOST_CORRECTION:
        return None
    update = (
        images @ np.linalg.solve(0.5 * (inner + inner.T), images.T) - before @ before.T
    )
    return rough._replace(matrix=(matrix + update)[None])
