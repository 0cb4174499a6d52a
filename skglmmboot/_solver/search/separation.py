"""A separate start for each resample, where terms may separate or vanish.

Separation and vanishing depend on X and y alone. So a plain logistic fit, with the
random effects held, finds them at a fraction of the cost of the full search.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from skglmmboot._solver.algebra.layout import Roots
from skglmmboot._solver.algebra.operators import weighted_grams
from skglmmboot._solver.search.spectrum import FLAT, inverse_cholesky
from skglmmboot._solver.search.start import Start
from skglmmboot._solver.sums.problem import Problem
from skglmmboot._solver.sums.rows import Rows
from skglmmboot._typing import Array

# Separation is looked for only if a row with y at a bound has a larger sampling
# variance of x'β than this. Lower costs more of these fits.
_FRAGILE = 0.05
# A row this near its bound whose logit still moves this far out is *leaving*. Newton's
# steps would move it by 1; its weight is cut to multiply that.
_NEAR, _OUTWARD, _HASTE = 0.03, 0.4, 8.0
# The plain fit ends after so many steps, or when no logit moves by the next amount.
# Both are loose, since it is only a start.
_MOST_STEPS = 25
_LAST_STEP = 0.25
# A curvature that keeps the search from moving along flat directions.
_STIFFNESS = 0.01


class _Fitted(NamedTuple):
    coefficients: Array  # (members, terms)
    gram: Array


@dataclass(frozen=True)
class OwnStarts:
    """Adapts the ``shared`` start to each resample, by a plain logistic fit."""

    problem: Problem[Rows]
    shared: Start
    held: Array  # each row's offset and random effects

    @classmethod
    @np.errstate(all="ignore")
    def find(cls, problem: Problem[Rows], shared: Start) -> "OwnStarts | None":
        """None if no term can be near separation."""
        rows, position, n_terms = problem.rows, shared.position, problem.n_terms
        assert shared.preconditioner
        spread = shared.preconditioner.root[0, :n_terms].T @ rows.features
        is_bound = (rows.y * (1.0 - rows.y)).ravel() == 0
        is_fragile = is_bound & (np.einsum("ki,ki->i", spread, spread) > _FRAGILE)
        if problem.penalty is not None or not is_fragile.any():
            return None
        theta = position.params[0, n_terms:, None, None]
        effects = Roots(problem.structure.layout, theta).scale(position.u.T[:, None])
        held = problem.structure.design.to_rows(effects)
        held += 0.0 if rows.offset is None else rows.offset
        return cls(problem, shared, held.ravel())

    @np.errstate(all="ignore")
    def has_flat(self, copies: Array) -> bool:
        """Tell whether any member has a flat direction; copies are (members, rows)."""
        least = np.linalg.eigvalsh(np.nan_to_num(self._fit(copies).gram))[:, 0]
        return bool(least.min() < FLAT * self.problem.ridge)

    @np.errstate(all="ignore")
    def starts(self, copies: Array, whole: Array) -> Start:
        """Return each member's coefficients, and a preconditioner rescaled to them.

        ``copies`` of the rows are (members, rows); ``whole``, (rows,), are the data's.
        """
        shared = self.shared.preconditioner
        assert shared
        n_terms, size = self.problem.n_terms, len(copies)
        position = self.shared.position.take(np.zeros(size, dtype=int))
        coefficients, grams = self._fit(copies)
        position.params[:, :n_terms] = coefficients

        # The data's Hessian, stretched as the plain fit's is from the data to a member.
        stiffness = _STIFFNESS * min(1.0, self.problem.information) * np.eye(n_terms)
        start = self.shared.position.params[:, :n_terms]
        mean = expit(start @ self.problem.rows.features + self.held)
        gram = self._gram(self._weights(whole[None]) * mean * (1.0 - mean))
        half = np.linalg.pinv(shared.root[0], 1e-14)
        hessian = half.T @ half
        hessian[:n_terms, :n_terms] += stiffness
        root = inverse_cholesky(hessian[None]).repeat(size, axis=0)
        plain = np.linalg.solve(
            inverse_cholesky(gram + stiffness)[0], root[0, :n_terms]
        )
        plain_roots = inverse_cholesky(grams + stiffness)
        without_flat = np.eye(n_terms) - stiffness @ plain_roots @ plain_roots.swapaxes(
            1, 2
        )
        root[:, :n_terms] = without_flat @ plain_roots @ plain
        has_failed = ~np.isfinite(root).all(axis=(1, 2))
        root[has_failed], position.params[has_failed, :n_terms] = shared.root, start
        return self.shared._replace(
            position=position, preconditioner=replace(shared, root=root)
        )

    def _weights(self, copies: Array) -> Array:
        precision = np.exp(-self.shared.position.log_dispersion)
        return copies * self.problem.rows.weights.ravel() * precision

    def _gram(self, variances: Array) -> Array:
        return weighted_grams(self.problem.rows.features, variances)

    def _fit(self, copies: Array) -> _Fitted:
        """Fit by damped IRLS, with longer steps for the rows that are separating."""
        X = self.problem.rows.features
        y = self.problem.rows.y.ravel()
        ridge = self.problem.ridge
        side = (y == 1) * 1.0 - (y == 0)
        size = len(copies)
        fitted = _Fitted(
            self.shared.position.params[:, : len(X)].repeat(size, axis=0),
            np.empty((size, len(X), len(X))),
        )
        weights, active = self._weights(copies), np.arange(size)
        # A row nearer its bound than this leaves any direction flat.
        negligible = 0.01 * FLAT * ridge / weights.sum(axis=1, keepdims=True)
        was_outward = np.zeros(weights.shape, dtype=bool)
        for _ in range(_MOST_STEPS):
            mean = 1.0 / (1.0 + np.exp(-self.held - fitted.coefficients[active] @ X))
            residual = y - mean
            distance = np.abs(residual)
            variance = weights * mean * (1.0 - mean)
            is_leaving = was_outward & (distance < _NEAR) & (distance > negligible)
            fitted.gram[active] = gram = self._gram(
                np.where(is_leaving, variance / _HASTE, variance)
            )
            gradient = (weights * residual) @ X.T
            hessian = gram + ridge * np.eye(len(X))
            step = np.linalg.solve(hessian, gradient[:, :, None])[:, :, 0]
            change = (step @ X) * (weights > 0)
            was_outward = change * side > _OUTWARD
            # Moving out only lowers a row's loss; any other move is damped.
            change = np.abs(change) * (
                distance * np.exp(np.maximum(-change * side, 0.0)) > negligible
            )
            most = (change * ~was_outward).max(axis=1)
            length = np.where(most > 1.0, np.log1p(most) / most, 1.0)
            fitted.coefficients[active] += length[:, None] * step
            going = change.max(axis=1) > _LAST_STEP
            if not going.any():
                break
            active, weights, negligible, was_outward = (
                v[going] for v in (active, weights, negligible, was_outward)
            )
        return fitted
