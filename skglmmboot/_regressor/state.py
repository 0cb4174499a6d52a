"""The fitted state of a random factor: builtins and arrays, so that pickles last."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np
import pandas as pd
from scipy.special import expit

from skglmmboot._design.design import Design
from skglmmboot._design.factors import CodedFactor
from skglmmboot._solver.algebra.layout import Roots
from skglmmboot._solver.search.newton import Solution
from skglmmboot._typing import Array

# Stored with every fitted estimator. Raise it, and migrate in ``__setstate__``,
# when the meaning or layout of fitted state changes.
FORMAT_VERSION = 1


class FactorState(TypedDict):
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


def factor_states(
    factors: Sequence[CodedFactor],
    slopes: Sequence[list[int]],
    feature_names: Sequence[str],
    design: Design,
    solution: Solution,
) -> list[FactorState]:
    problem, structure = design.problem, design.problem.structure
    if not structure.factors:
        return []
    roots = Roots(structure.layout, solution.params[0, problem.n_terms :, None, None])
    effects = roots.scale(solution.u[0, :, None, None])
    effect_slopes = roots.scale(solution.mode_slopes[0, :, : problem.n_terms, None])
    predictor = structure.design.to_rows(effects)
    if problem.rows.offset is not None:
        predictor += problem.rows.offset
    mean = expit(
        predictor.ravel()
        + solution.params[0, : problem.n_terms] @ problem.rows.features
    )
    variance = problem.rows.weights.ravel() * mean * (1.0 - mean)
    residuals = problem.rows.weights * (problem.rows.y - mean[:, None, None])
    z_residual = structure.design.from_rows(residuals)

    states = []
    for index, factor in enumerate(factors):
        position, to_effects = design.solver_order[index], design.to_effects[index]
        segment = structure.layout.segments[position]
        columns = structure.factors[position].columns.T
        information = np.array(
            [
                [np.bincount(factor.grouping.index, variance * a * b) for a in columns]
                for b in columns
            ]
        ).T
        own = segment.view(effects)[:, :, 0, 0].T
        own_slopes = segment.view(effect_slopes)[..., 0].swapaxes(0, 1)
        states.append(
            FactorState(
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
                effect_slopes=to_effects @ own_slopes @ design.from_terms,
            )
        )
    return states


def conditional_sds(factor: FactorState, covariance: Array, dispersion: float) -> Array:
    """Return each level's posterior SDs, given the parameters and all other effects."""
    to_effects = factor["to_effects"]
    prior = standardized(factor, covariance)
    pivots = np.eye(len(prior)) + prior @ factor["information"] / dispersion
    posterior = to_effects @ np.linalg.solve(pivots, prior[None]) @ to_effects.T
    return np.sqrt(np.maximum(posterior.diagonal(axis1=1, axis2=2), 0.0))


def standardized(factor: FactorState, covariance: Array) -> Array:
    """Put covariance matrices on the scale of the factor's information."""
    to_standard = np.linalg.pinv(factor["to_effects"], rcond=0.0)
    return to_standard @ covariance @ to_standard.T


def level_index(factor: FactorState) -> pd.Index:
    if len(factor["levels"]) == 1:
        return pd.Index(factor["levels"][0], name=factor["name"], tupleize_cols=False)
    names = factor["name"].split(":")
    return pd.MultiIndex.from_arrays(
        factor["levels"], names=names if len(names) == len(factor["levels"]) else None
    )
