"""The problem as the solver sees it, and the way back to the user's terms."""

from dataclasses import dataclass

import numpy as np

from skglmmboot._design.whitening import Whitened
from skglmmboot._solver.search.newton import Solution
from skglmmboot._solver.sums.problem import Problem
from skglmmboot._solver.sums.rows import Rows
from skglmmboot._typing import Array


@dataclass(frozen=True)
class Estimates:
    """A ``Solution`` in the user's terms, members first."""

    params: Array
    covariance: Array
    robust_covariance: Array
    unidentified: Array  # separated, or without information in this member
    random_covariances: list[Array]


@dataclass(frozen=True)
class Design:
    problem: Problem[Rows]
    terms: Whitened
    solver_order: list[int]  # each factor's position in the problem's structure
    to_effects: list[Array]  # per factor, from standardized slopes to the user's
    redundant_slopes: list[list[int]]  # per factor: features that Z leaves out

    def firm_covariance(
        self, solution: Solution, coordinates: Array, robust: bool
    ) -> Array:
        """Return the covariance of ``coordinates @ terms``, without flat directions.

        It is as in ``estimates``, but H⁻¹ leaves out the directions along which the
        data say nothing. The result is (members, combinations, combinations).
        """
        root = solution.covariance_root * ~solution.flat[:, None]
        spread = coordinates @ self.terms.to_terms @ root[:, : self.problem.n_terms]
        if not robust:
            return spread @ spread.swapaxes(1, 2)
        rows = spread @ root.swapaxes(1, 2)
        return rows @ solution.score_covariance @ rows.swapaxes(1, 2)

    def flat_directions(self, solution: Solution) -> Array:
        """Return the coefficients' part of each flat unit direction.

        They are columns of (members, whitened terms, parameters); the others are 0.
        """
        root = solution.covariance_root
        lengths = np.linalg.norm(root, axis=1, keepdims=True)
        directions = np.where(solution.flat[:, None], root / lengths, 0.0)
        return directions[:, : self.problem.n_terms]

    def estimates(self, solution: Solution) -> Estimates:
        """Transform a solution from the solver's coordinates to the user's.

        Let T map the solver's parameters to the terms, H be the Hessian, and M the
        scores' covariance. The model's covariance is T H⁻¹ T', and the sandwich is
        T H⁻¹ M H⁻¹ T'. A term is unidentified if flat directions give over half of its
        variance.
        """
        n_terms = self.problem.n_terms
        spread = self.terms.to_terms @ solution.covariance_root[:, :n_terms]
        squares = spread * spread
        on_flat = (squares @ solution.flat[:, :, None])[:, :, 0]
        inverse_rows = spread @ solution.covariance_root.swapaxes(1, 2)
        robust = inverse_rows @ solution.score_covariance @ inverse_rows.swapaxes(1, 2)
        diagonal = np.einsum("bjj->bj", robust)
        np.maximum(diagonal, 0.0, out=diagonal)
        theta = solution.params[:, n_terms:].T
        segments = self.problem.structure.layout.segments
        covariances = []
        for index, transform in zip(self.solver_order, self.to_effects, strict=True):
            root = transform @ segments[index].root(theta).T
            covariances.append(root @ root.swapaxes(1, 2))
        return Estimates(
            params=solution.params[:, :n_terms] @ self.terms.to_terms.T,
            covariance=spread @ spread.swapaxes(1, 2),
            robust_covariance=robust,
            unidentified=on_flat > 0.5 * squares.sum(axis=2),
            random_covariances=covariances,
        )
