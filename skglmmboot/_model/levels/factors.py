"""What a fit keeps of a random factor's levels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skglmmboot._input.formula.random_terms import RandomSpec
from skglmmboot._model.fitting.fit import Fit
from skglmmboot._model.levels.laplace import conditional_sds
from skglmmboot._model.levels.likelihood import FittedRows, LevelLikelihood
from skglmmboot._typing import Array


@dataclass(frozen=True)
class FittedFactor:
    """One random factor's levels, with their conditional modes and likelihoods.

    Its fields are fitted state: builtins and arrays, so that pickles last.
    """

    name: str
    is_named: bool
    positions: tuple[int, ...]  # of its label columns in X
    levels: list[Array]
    has_intercept: bool  # this and the next two are a RandomSpec's
    slopes: list[int]
    blocks: list[int]
    effect_names: list[str]
    effects: Array  # (levels, width): the conditional modes
    sds: Array  # their posterior SDs, given the parameters
    # Given all other effects, a level's log-likelihood times the dispersion is about
    # score'b - b'information b / 2. Both are on the scale of standardized slopes.
    information: Array
    score: Array
    to_effects: Array  # from that scale to the user's
    effect_slopes: Array  # (levels, width, terms): the modes' derivatives db/dβ
    is_added: Array | None = None  # per level, whether it came from ``update_levels``

    @property
    def spec(self) -> RandomSpec:
        return RandomSpec(self.has_intercept, self.slopes, self.blocks)

    def was_added(self, levels: Array) -> Array:
        """Tell which of these levels are known, but came from ``update_levels``."""
        if self.is_added is None:
            return np.zeros(len(levels), dtype=bool)
        return (levels >= 0) & self.is_added[np.maximum(levels, 0)]

    def standardized(self, covariance: Array) -> Array:
        """Put covariance matrices on the scale of the information."""
        if len(self.to_effects) == 1:
            return covariance / self.to_effects**2
        to_standard = np.linalg.pinv(self.to_effects, rcond=0.0)
        return to_standard @ covariance @ to_standard.T

    def standardized_effects(self, effects: Array) -> Array:
        """Put (levels, width) effects on that scale."""
        return effects @ np.linalg.pinv(self.to_effects, rcond=0.0).T

    @property
    def score_at_modes(self) -> Array:
        """Each level's ``Z'W(y - μ)`` at the fit, which its prior's pull balances."""
        modes = self.standardized_effects(self.effects)
        return self.score - (self.information @ modes[:, :, None])[:, :, 0]

    def root(self, covariance: Array) -> Array:
        """Return R with R R' = Σ, which maps standard normal effects to the user's."""
        # Standardized, since the slopes' own units may differ by any factor.
        values, vectors = np.linalg.eigh(self.standardized(covariance))
        return self.to_effects @ (vectors * np.sqrt(np.maximum(values, 0.0)))

    def columns(self, features: Array) -> Array:
        ones = np.ones((len(features), int(self.has_intercept)))
        return np.hstack([ones, features[:, self.slopes]])

    def conditional_covariance(self, covariance: Array, dispersion: float) -> Array:
        """Return each level's (Σ⁻¹ + information / φ)⁻¹, on the standardized scale.

        Unlike ``sds`` and the joint posterior, it holds all other factors' effects.
        """
        prior = self.standardized(covariance)
        pivots = np.eye(len(prior)) + prior @ self.information / dispersion
        return np.linalg.solve(pivots, prior[None])

    def table(self, values: Array) -> pd.DataFrame:
        """Label the effects or their SDs: a row per level, a column per effect."""
        if len(self.levels) == 1:
            index = pd.Index(self.levels[0], name=self.name, tupleize_cols=False)
        else:
            parts = self.name.split(":")
            names = parts if len(parts) == len(self.levels) else None
            index = pd.MultiIndex.from_arrays(self.levels, names=names)
        return pd.DataFrame(values, index, self.effect_names, copy=True)


def fitted_factors(fit: Fit) -> list[FittedFactor]:
    """Extract each factor's levels from the solver's optimum, in the user's order.

    A level's log-likelihood is expanded to second order about its standardized mode b:

        information = Σ w μ (1 - μ) z z',    score = Σ w (y - μ) z + information b.
    """
    design, solution = fit.design, fit.solution
    names = fit.dataset.feature_names
    problem, structure = design.problem, design.problem.structure
    if not structure.factors:
        return []
    effects = fit.effects()
    effect_slopes = fit.roots().scale(
        solution.mode_slopes[0, :, : problem.n_terms, None]
    )
    mean = fit.mean
    variance = problem.rows.weights.ravel() * mean * (1.0 - mean)
    residuals = problem.rows.weights * (problem.rows.y - mean[:, None, None])
    z_residual = structure.design.from_rows(residuals)

    theta = solution.params[0, problem.n_terms :]
    segments = structure.layout.segments
    ends = np.cumsum([segment.width**2 * segment.n_levels for segment in segments])
    in_roots = np.split(solution.in_roots[0], ends[:-1])
    factors = []
    for index, factor in enumerate(fit.dataset.factors[: len(segments)]):
        spec = fit.spec.random[index]
        position = design.solver_order[index]
        to_effects = design.to_effects[index]
        segment = structure.layout.segments[position]
        columns = structure.factors[position].columns.T
        codes = factor.grouping.index
        information = np.array(
            [[np.bincount(codes, variance * a * b) for a in columns] for b in columns]
        ).T
        modes = segment.view(effects)[:, :, 0, 0].T
        mode_slopes = segment.view(effect_slopes)[..., 0].swapaxes(0, 1)
        factors.append(
            FittedFactor(
                name=factor.name,
                is_named=factor.is_named,
                positions=factor.positions,
                levels=factor.levels,
                **vars(spec),
                effect_names=["intercept"] * spec.has_intercept
                + [names[j] for j in spec.slopes],
                effects=modes @ to_effects.T,
                sds=conditional_sds(
                    to_effects, segment.root(theta), in_roots[position]
                ),
                information=information,
                score=segment.view(z_residual)[:, :, 0, 0].T
                + (information @ modes[:, :, None])[:, :, 0],
                to_effects=to_effects,
                effect_slopes=to_effects @ mode_slopes @ design.terms.from_terms,
            )
        )
    return factors


def summarize_likelihood(fit: Fit, factors: list[FittedFactor]) -> LevelLikelihood:
    """Summarize what the training rows say of the levels' effects."""
    slopes = sorted({j for factor in factors for j in factor.slopes})
    blank = LevelLikelihood.blank(slopes, fit.features)
    rows = fit.design.problem.rows
    levels = [grouping.index for grouping in fit.groupings]
    x = blank.coordinates(fit.features)
    fitted = FittedRows(x, fit.mean, rows.y.ravel(), rows.weights.ravel(), levels)
    return blank.of(fitted, [len(factor.effects) for factor in factors])
