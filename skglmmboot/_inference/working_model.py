"""The fit as a linear mixed model, in which leaving levels out needs no refit.

With the covariances and the dispersion held, the rows have the covariance
``V = W^-1 + Z Sigma Z'`` and the coefficients the information ``A = X' V^-1 X``. Here
they are in *coordinates* that make A the identity. ``docs/intervals.md`` derives it.
"""

from functools import cached_property

import numpy as np

from skglmmboot._model.fitting.fit import Fit
from skglmmboot._solver.algebra.elimination import Elimination
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._solver.objective.secant import level_information
from skglmmboot._solver.search.spectrum import FLAT
from skglmmboot._typing import Array


class WorkingModel:
    """Arrays over the rows have shape (rows, coordinates) unless they are vectors."""

    @np.errstate(over="ignore")
    def __init__(self, fit: Fit) -> None:
        self.fit, self.problem = fit, fit.design.problem
        self._structure = self.problem.structure
        self._point = fit.solution.position.evaluate(fit.data, np.array([1e-10]))
        point, X = self._point, self.problem.rows.features.T
        self.weights = (point.modes.fields.variance * point.precision).ravel()
        self.scores = -point.row_gradient.ravel()

        design, roots = self._structure.design, point.roots
        z_x = design.from_rows((X * self.weights[:, None])[:, :, None])
        u = point.modes.elimination.solve(roots.scale(z_x))
        self._residual = residual = X - design.to_rows(roots.scale(u))[:, :, 0]
        weighted, u = residual * self.weights[:, None], u[:, :, 0]
        from_rows, penalty = residual.T @ weighted, np.zeros((X.shape[1],) * 2)
        if self.problem.penalty is not None:
            penalty = self.problem.penalty * fit.data.total_weight * point.precision
        values, vectors = np.linalg.eigh(from_rows + u.T @ u + penalty)
        # A flat direction is a separated one, and is left out.
        kept = values > max(FLAT * self.problem.ridge, 1e-14 * values[-1])
        # If every term is separated, one direction stays, to keep the shapes whole.
        kept[-1], values[-1] = True, max(values[-1], self.problem.ridge)
        # Between the solver's coefficients and the coordinates.
        self.to_solver = vectors[:, kept] / np.sqrt(values[kept])
        self.from_solver = (vectors[:, kept] * np.sqrt(values[kept])).T
        self.influence = weighted @ self.to_solver  # V^-1 X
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
        """Map the factors inside a grouping, by the solver's order, to its groups."""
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

        That is ``(V^-1)_gg^-1 (V^-1 X)_g`` for each group g, exactly so if each is a
        fold of its own. Where no effect spans two groups it is X itself.
        """
        X, structure, point = self.problem.rows.features.T, self._structure, self._point
        if len(self.nested_in(grouping)) == len(structure.factors):
            return X @ self.to_solver
        result, folds = np.empty(X.shape), grouping.index % n_folds
        for fold in range(min(n_folds, grouping.n_groups)):
            rows = np.flatnonzero(folds == fold)
            design, weights = (
                structure.design.take(rows),
                self.weights[rows, None, None],
            )
            gram = point.modes.gram - structure.gram.take(rows).from_rows(weights)
            rest = Elimination(structure, point.batch.copies, gram, point.roots)
            # Only the fold's own pull on the effects is undone, which is small.
            residual = self._residual[rows, :, None]
            pull = point.roots.scale(design.from_rows(residual * weights))
            effects = point.roots.scale(rest.solve(pull, is_rough=True))
            result[rows] = (residual + design.to_rows(effects))[:, :, 0]
        return result @ self.to_solver

    @cached_property
    def fitted_variances(self) -> Array:
        """The variance of each row's fitted linear predictor."""
        squares = np.einsum("ik,ik->i", self.influence, self.influence)
        fixed = squares / np.maximum(self.weights, 1e-150) ** 2
        return np.maximum(2.0 * self._point.half_leverage.ravel(), 0.0) + fixed

    def newton_steps(self, shifts: Array, grouping: Grouping) -> Array:
        """Let the covariances move too, by one step with the fit's true Hessian.

        Take each group's shift with them held, and return its (groups, params) shift
        in the solver's parameters.
        """
        layout, n_terms = self._structure.layout, self.problem.n_terms
        gradient = np.zeros((grouping.n_groups, self.problem.n_params))
        gradient[:, :n_terms] = shifts @ self.from_solver
        for index, parent in self.nested_in(grouping).items():
            segment = layout.segments[index]
            by_level = segment.collect(self._point.in_roots[index]).swapaxes(0, 1)
            gradient[:, n_terms:][:, segment.theta] = parent.sum(by_level[..., 0])[
                ..., 0
            ]
        return gradient @ self.inverse_hessian

    @cached_property
    def inverse_hessian(self) -> Array:
        root = self.fit.solution.covariance_root[0][:, ~self.fit.solution.flat[0]]
        return root @ root.T

    def covariance_shifts(self, steps: Array) -> list[Array]:
        """Turn steps into changes of each factor's covariance, in the user's order."""
        design, n_terms = self.fit.design, self.problem.n_terms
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

        That is each level's ``Z' V^-1 Z``, and the part of their sum that estimating
        the coefficients uses up. Both are on the scale of standardized slopes.
        """
        segments = self._structure.layout.segments
        if not segments:
            return []
        z_influence = self._structure.design.from_rows(self.influence[:, :, None])
        information, found = level_information(self._point), []
        for index in self.fit.design.solver_order:
            flat = z_influence[segments[index].effects].reshape(
                segments[index].width, -1
            )
            found.append((information[index], flat @ flat.T))
        return found
