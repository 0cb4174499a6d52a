"""What a fit keeps of a random factor's levels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from skglmmboot._model.fit import Fit
from skglmmboot._solver.algebra.layout import Roots
from skglmmboot._typing import Array


@dataclass(frozen=True)
class FittedFactor:
    """Its fields are fitted state: builtins and arrays, so that pickles last."""

    name: str
    is_named: bool
    positions: tuple[int, ...]  # of its label columns in X
    levels: list[Array]
    slopes: list[int]  # positions among the features
    effect_names: list[str]
    effects: Array  # (levels, width)
    # Given all other effects, a level's log-likelihood times the dispersion is about
    # score'b - b'information b / 2. Both are on the scale of standardized slopes.
    information: Array
    score: Array
    to_effects: Array  # from that scale to the user's
    effect_slopes: Array  # (levels, width, terms): change with coefficients

    def conditional_sds(self, covariance: Array, dispersion: float) -> Array:
        """Return each level's posterior SDs, given the parameters and other effects."""
        prior, to_effects = self.standardized(covariance), self.to_effects
        pivots = np.eye(len(prior)) + prior @ self.information / dispersion
        posterior = to_effects @ np.linalg.solve(pivots, prior[None]) @ to_effects.T
        return np.sqrt(np.maximum(posterior.diagonal(axis1=1, axis2=2), 0.0))

    def standardized(self, covariance: Array) -> Array:
        """Put covariance matrices on the scale of the information."""
        if len(self.to_effects) == 1:
            return covariance / self.to_effects**2
        to_standard = np.linalg.pinv(self.to_effects, rcond=0.0)
        return to_standard @ covariance @ to_standard.T

    def table(self) -> pd.DataFrame:
        """Return the effects: a row per level, a column per effect."""
        if len(self.levels) == 1:
            index = pd.Index(self.levels[0], name=self.name, tupleize_cols=False)
        else:
            parts = self.name.split(":")
            names = parts if len(parts) == len(self.levels) else None
            index = pd.MultiIndex.from_arrays(self.levels, names=names)
        return pd.DataFrame(self.effects, index, self.effect_names, copy=True)


def fitted_factors(fit: Fit, feature_names: Sequence[str]) -> list[FittedFactor]:
    design, solution, slopes = fit.design, fit.solution, fit.spec.slopes
    problem, structure = design.problem, design.problem.structure
    if not structure.factors:
        return []
    roots = Roots(structure.layout, solution.params[0, problem.n_terms :, None, None])
    effects = roots.scale(solution.u[0, :, None, None])
    effect_slopes = roots.scale(solution.mode_slopes[0, :, : problem.n_terms, None])
    mean = expit(fit.linear_predictor())
    variance = problem.rows.weights.ravel() * mean * (1.0 - mean)
    residuals = problem.rows.weights * (problem.rows.y - mean[:, None, None])
    z_residual = structure.design.from_rows(residuals)

    states = []
    for index, factor in enumerate(fit.dataset.factors):
        position, to_effects = design.solver_order[index], design.to_effects[index]
        segment = structure.layout.segments[position]
        columns, codes = structure.factors[position].columns.T, factor.grouping.index
        information = np.array(
            [[np.bincount(codes, variance * a * b) for a in columns] for b in columns]
        ).T
        own = segment.view(effects)[:, :, 0, 0].T
        own_slopes = segment.view(effect_slopes)[..., 0].swapaxes(0, 1)
        states.append(
            FittedFactor(
                name=factor.name,
                is_named=factor.is_named,
                positions=factor.positions,
                levels=factor.levels,
                slopes=slopes[index],
                effect_names=["intercept", *(feature_names[j] for j in slopes[index])],
                effects=own @ to_effects.T,
                information=information,
                score=segment.view(z_residual)[:, :, 0, 0].T
                + (information @ own[:, :, None])[:, :, 0],
                to_effects=to_effects,
                effect_slopes=to_effects @ own_slopes @ design.terms.from_terms,
            )
        )
    return states
