"""The fit as a linear mixed model, in which leaving levels out needs no refit.

With the covariances Σ and the dispersion φ held, the working response
logit(μ) + (y - μ) / (μ (1 - μ)) and the coefficients have

    covariance V = W⁻¹ + Z Σ Z',    W = diag(w μ (1 - μ) / φ),
    information A = X'V⁻¹X + penalty.

Here the coefficients are in *coordinates* that make A the identity.
``docs/intervals.md`` has the derivation.
"""

from functools import cached_property

import numpy as np

from skglmmboot._model.fitting.fit import Fit
from skglmmboot._solver.algebra.elimination import Elimination
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._solver.objective.dispersion import (
    estimate_dispersion,
    pearson_dispersion,
)
from skglmmboot._solver.objective.secant import level_information
from skglmmboot._solver.search.spectrum import FLAT
from skglmmboot._typing import Array


class WorkingModel:
    """Generalised least squares in the working model, in its coordinates.

    Arrays over the rows have shape (rows, coordinates) unless they are vectors.

        weights        the diagonal of W
        scores         the fit's log-likelihood's derivative in each row's logit
        influence      V⁻¹X
        row_share      X'V⁻¹ W⁻¹ V⁻¹X, the coefficients' variance due to the rows
        penalty_score  the penalty's gradient at the estimate

    A factor's share of that variance is X'V⁻¹ Z Σ Z' V⁻¹X, with its own Z and Σ.
    """

    @np.errstate(over="ignore")
    def __init__(self, fit: Fit) -> None:
        """Solve Henderson's mixed-model equations for the columns of X.

        With Σ = Λ Λ' and U = (Λ'Z'W Z Λ + I)⁻¹ Λ'Z'W X, the residual R = X - Z Λ U
        gives V⁻¹X = W R and X'V⁻¹X = R'W R + U'U.
        """
        self.fit = fit
        self.problem = fit.design.problem
        self._structure = self.problem.structure
        self._point = fit.solution.position.evaluate(fit.data, np.array([1e-10]))
        point = self._point
        X = self.problem.rows.features.T
        self.weights = (point.modes.fields.variance * point.precision).ravel()
        self.scores = -point.row_gradient.ravel()

        design = self._structure.design
        roots = point.roots
        z_x = design.from_rows((X * self.weights[:, None])[:, :, None])
        u = point.modes.elimination.solve(roots.scale(z_x))
        # W⁻¹V⁻¹X: X less its best linear prediction by the random effects.
        self._residual = residual = X - design.to_rows(roots.scale(u))[:, :, 0]
        weighted = residual * self.weights[:, None]
        u = u[:, :, 0]
        from_rows = residual.T @ weighted
        penalty = np.zeros((X.shape[1],) * 2)
        if self.problem.penalty is not None:
            penalty = self.problem.penalty * fit.data.total_weight * point.precision
        values, vectors = np.linalg.eigh(from_rows + u.T @ u + penalty)
        # A flat direction is a separated one, and is left out.
        kept = values > max(FLAT * self.problem.ridge, 1e-14 * values[-1])
        # If every term is separated, one direction stays, to keep the shapes whole.
        kept[-1] = True
        values[-1] = max(values[-1], self.problem.ridge)
        # Between the solver's coefficients and the coordinates.
        self.to_solver = vectors[:, kept] / np.sqrt(values[kept])
        self.from_solver = (vectors[:, kept] * np.sqrt(values[kept])).T
        self.influence = weighted @ self.to_solver
        self.penalty_score = (
            self.to_solver.T @ penalty @ point.params[: len(values), 0, 0]
        )

        # The identity, less the penalty, splits into a share for each source of noise.
        self.row_share = self.to_solver.T @ from_rows @ self.to_solver
        by_factor = [
            u[s.effects] @ self.to_solver for s in self._structure.layout.segments
        ]
        self._factor_shares = [effects.T @ effects for effects in by_factor]

    def nested_in(self, grouping: Grouping) -> dict[int, Grouping]:
        """Map each factor nested in a grouping, by solver index, to its parents."""
        parents = (f.grouping.parent_in(grouping) for f in self._structure.factors)
        return {index: parent for index, parent in enumerate(parents) if parent}

    def share(self, grouping: Grouping) -> Array:
        """Return the variance due to the rows and to the factors inside a grouping."""
        inside = self.nested_in(grouping)
        return sum((self._factor_shares[index] for index in inside), self.row_share)

    def share_outside(self, groupings: list[Grouping]) -> Array:
        """Return the variance due to the factors that are inside none of these."""
        inside = {index for g in groupings for index in self.nested_in(g)}
        shares = (s for i, s in enumerate(self._factor_shares) if i not in inside)
        return sum(shares, np.zeros_like(self.row_share))

    def held_out_features(self, grouping: Grouping, n_folds: int) -> Array:
        """Return X less what the other groups predict of it through shared effects.

        That is ``((V⁻¹)_gg)⁻¹ (V⁻¹X)_g`` for each group g, exactly so if each is a fold
        of its own; otherwise it is cross-fitted in ``n_folds`` folds of groups. Where
        no effect spans two groups it is X itself.
        """
        X = self.problem.rows.features.T
        structure = self._structure
        point = self._point
        if len(self.nested_in(grouping)) == len(structure.factors):
            return X @ self.to_solver
        held_out = np.empty(X.shape)
        folds = grouping.index % n_folds
        for fold in range(min(n_folds, grouping.n_groups)):
            rows = np.flatnonzero(folds == fold)
            design = structure.design.take(rows)
            weights = self.weights[rows, None, None]
            gram = point.modes.gram - structure.gram.take(rows).from_rows(weights)
            without_fold = Elimination(structure, point.batch.copies, gram, point.roots)
            # Remove the fold's part in the predicted effects. It is small, so a rough
            # solve will do.
            residual = self._residual[rows, :, None]
            fold_score = point.roots.scale(design.from_rows(residual * weights))
            effects = point.roots.scale(without_fold.solve(fold_score, is_rough=True))
            held_out[rows] = (residual + design.to_rows(effects))[:, :, 0]
        return held_out @ self.to_solver

    @cached_property
    def fitted_variances(self) -> Array:
        """The prediction error variance of each row's fitted logit.

        It is the posterior variance of z'b given the coefficients, plus |x|² for the
        row x of W⁻¹V⁻¹X. Times the row's weight, it is the row's leverage.
        """
        squares = np.einsum("ik,ik->i", self.influence, self.influence)
        fixed = squares / np.maximum(self.weights, 1e-150) ** 2
        return np.maximum(2.0 * self._point.half_leverage.ravel(), 0.0) + fixed

    def newton_steps(self, shifts: Array, grouping: Grouping) -> Array:
        """Return one-step estimates of all the parameters' shifts without each group.

        A step is the fit's inverse Hessian times a gradient. The gradient in the
        coefficients is A times ``shifts``, the (groups, coordinates) shifts with Σ
        held. That in a nested factor's Σ is the group's part of the objective's
        gradient; other factors get 0. The result is (groups, the solver's parameters).
        """
        layout = self._structure.layout
        n_terms = self.problem.n_terms
        gradient = np.zeros((grouping.n_groups, self.problem.n_params))
        gradient[:, :n_terms] = shifts @ self.from_solver
        for index, parent in self.nested_in(grouping).items():
            segment = layout.segments[index]
            by_level = segment.collect(self._point.in_roots[index]).swapaxes(0, 1)
            by_group = parent.sum(by_level[..., 0])[..., 0]
            gradient[:, n_terms:][:, segment.theta] = by_group
        return gradient @ self.inverse_hessian

    @cached_property
    def inverse_hessian(self) -> Array:
        """The fit's own, over the solver's parameters, without its flat directions."""
        root = self.fit.covariance_root
        return root @ root.T

    @cached_property
    def pearson_shortfall(self) -> float:
        """The fit's estimate of φ over Pearson's, or 1 if φ is not estimated.

        The working model's own estimate is Pearson's. That is too low in small groups
        of shares near 0 or 1, where a level's mode follows its skewed residuals. The
        fit's moment estimator is not, and the two agree where the link is near linear.
        """
        if self.problem.dispersion is not None:
            return 1.0
        pearson = pearson_dispersion(self._point).item()
        return estimate_dispersion(self._point).item() / pearson if pearson else 1.0

    def covariance_shifts(self, steps: Array) -> list[Array]:
        """Turn steps into changes of each factor's covariance, in the user's order.

        With Σ = S², the change is S dS + dS S to first order. It is returned on the
        user's scale, as (groups, width, width).
        """
        design = self.fit.design
        n_terms = self.problem.n_terms
        shifts = []
        for index, to_effects in zip(
            design.solver_order, design.to_effects, strict=True
        ):
            segment = self._structure.layout.segments[index]
            root = to_effects @ segment.root(self.fit.solution.params[0, n_terms:])
            half = root @ segment.root(steps[:, n_terms:].T).T @ to_effects.T
            shifts.append(half + half.swapaxes(1, 2))
        return shifts

    def level_information(self) -> list[tuple[Array, Array]]:
        """Return, per factor in the user's order, what its levels say of their effects.

        That is each level's ``Z'V⁻¹Z``, and the part of their sum that estimating
        the coefficients uses up. Both are on the scale of standardized slopes.
        """
        segments = self._structure.layout.segments
        if not segments:
            return []
        z_influence = self._structure.design.from_rows(self.influence[:, :, None])
        information = level_information(self._point)
        by_factor = []
        for index in self.fit.design.solver_order:
            flat = z_influence[segments[index].effects].reshape(
                segments[index].width, -1
            )
            by_factor.append((information[index], flat @ flat.T))
        return by_factor
