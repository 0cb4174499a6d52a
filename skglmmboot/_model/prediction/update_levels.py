"""Learn new levels and refine known ones from new rows, with the parameters held."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from skglmmboot._input.columns import checks, labels
from skglmmboot._input.columns.column import Column, read_column
from skglmmboot._input.columns.table import Table
from skglmmboot._input.factors import Labels, code_factor, match_levels
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.levels.factors import FittedFactor
from skglmmboot._model.levels.laplace import conditional_modes, conditional_sds
from skglmmboot._model.levels.likelihood import FittedRows, LevelLikelihood
from skglmmboot._model.levels.linear_predictor import RandomPart
from skglmmboot._model.prediction.new_rows import NewRows, label_columns, read_rows
from skglmmboot._model.prediction.outcomes import read_outcomes
from skglmmboot._typing import Array, Metadata


class _Batch(NamedTuple):
    rows: NewRows
    y: Array  # as proportions
    weights: Array
    labels: list[list[Column]]  # per factor


def update_levels(
    model: FittedModel, X: object, y: object, sample_weight: object, metadata: Metadata
) -> tuple[list[FittedFactor], LevelLikelihood]:
    """Return the factors and their likelihood after a sequential Bayesian update.

    Pseudo-rows stand for the earlier data. With the new rows added and β, Σ and φ held,
    PIRLS finds the conditional modes and SDs of all levels that are connected to a new
    row. The modes' derivatives in β change by -H⁻¹ Z' W G, in standard normal effects.
    H is their Hessian, W = w μ (1 - μ) / φ, and G the gradient of the new rows' logits.
    """
    if not model.factors:
        raise ValueError("update_levels needs random effects, and this model has none.")
    likelihood = model.require_likelihood("update_levels")
    batch = _read(model, X, y, sample_weight, metadata)
    grown = [
        _with_labels(*pair) for pair in zip(model.factors, batch.labels, strict=True)
    ]
    factors, moved, codes = (list(items) for items in zip(*grown, strict=True))
    old = FittedRows.joined(
        [likelihood.pseudo_rows(j) for j, sums in enumerate(likelihood.sums) if sums]
    )
    renumbered = [
        np.append(places, -1)[levels]
        for places, levels in zip(moved, old.levels, strict=True)
    ]
    old = old._replace(levels=renumbered)
    x = likelihood.coordinates(batch.rows.features)
    rows = FittedRows.joined(
        [old, FittedRows(x, batch.y, batch.y, batch.weights, codes)]
    )
    # Each factor's z, which is 0 in the pseudo-rows of another.
    columns = [
        rows.x
        @ likelihood.to_columns(f.has_intercept, f.slopes).T
        * (levels >= 0)[:, None]
        for f, levels in zip(factors, rows.levels, strict=True)
    ]
    n_old = len(old.mean)
    parts = list(map(RandomPart, factors, model.covariances, columns, rows.levels))
    held = np.sum([part.at_modes for part in parts], axis=0)
    new_logits = batch.rows.fixed_logits(model)
    if model.boosting and batch.rows.boosted is not None:
        is_added = np.array(
            [f.was_added(c) for f, c in zip(factors, codes, strict=True)]
        )
        terms = batch.rows.term_gradients(model)
        new_logits += model.boosting.forgetting(batch.rows.boosted[0], terms, is_added)
    fixed = np.r_[logit(old.mean) - held[:n_old], new_logits]

    chosen = _connected(rows.levels, np.arange(len(fixed)) >= n_old)
    roots = [part.factor.root(part.covariance) for part in parts]
    weights = rows.weights[chosen] / model.dispersion
    fit = conditional_modes(
        fixed[chosen],
        [part.prior_loadings[chosen] for part in parts],
        [levels[chosen] for levels in rows.levels],
        rows.y[chosen],
        weights,
        model.settings.solver,
    )
    rows.mean[chosen] = mean = expit(fixed[chosen] + fit.logits)

    # How the new rows' logits would move with the terms, before the effects respond.
    gradients = np.zeros((len(chosen), len(model.terms.params)))
    gradients[-len(x) :] = batch.rows.term_gradients(model) + sum(
        replace(part, z=part.z[n_old:], levels=part.levels[n_old:]).term_gradients
        for part in parts
    )
    responses = fit.responses(-(weights * mean * (1.0 - mean))[:, None] * gradients)
    by_factor = zip(roots, fit.effects, responses, fit.in_roots(), strict=True)
    for j, (root, effects, response, in_root) in enumerate(by_factor):
        factor = factors[j]
        touched = np.unique(rows.levels[j][chosen])
        is_level = touched >= 0
        touched = touched[is_level]
        factor.effects[touched] = effects[is_level] @ root.T
        sds = conditional_sds(root, np.eye(len(root)), in_root)
        factor.sds[touched] = sds[is_level]
        factor.effect_slopes[touched] += root @ response[is_level]
        information, score = rows.sums(
            j, len(factor.effects), columns[j] @ factor.to_effects
        )
        standard = factor.standardized_effects(factor.effects)
        score += (information @ standard[:, :, None])[:, :, 0]
        factors[j] = replace(factor, information=information, score=score)
    return factors, likelihood.of(rows, [len(factor.effects) for factor in factors])


def _read(
    model: FittedModel, X: object, y: object, sample_weight: object, metadata: Metadata
) -> _Batch:
    """Read the new rows, and keep those that have all their features and labels."""
    if sample_weight is None and model.noise_model and not model.response.has_trials:
        noise_model = model.noise_model
        if noise_model.weighing == "needed" or abs(noise_model.weight - 1.0) > 1e-9:
            raise ValueError(
                "The model was fitted with sample_weight, so update_levels needs the "
                "new rows' too. Pass sample_weight=1 if that is what they have."
            )
    seen = read_outcomes(model, X, y, sample_weight)
    X, given = seen.rows_of(X, metadata)
    table = Table(X, may_be_empty=True)
    groups = given.get("groups")
    rows = read_rows(model, table, groups, given.get("offset"), "fixed")
    columns, is_labelled = label_columns(model, table, groups)
    if columns is None:
        raise ValueError("update_levels needs the rows' labels. Pass them as groups.")
    if not len(kept := np.flatnonzero(is_labelled & rows.is_complete)):
        raise ValueError("No row is left: each misses a feature or a label.")
    proportions = checks.to_proportions(
        seen.y[kept], model.bounds, model.response.subject
    )
    taken = [[column.take(kept) for column in of_factor] for of_factor in columns]
    return _Batch(rows.take(kept), proportions, seen.weights[kept], taken)


def _with_labels(
    factor: FittedFactor, columns: list[Column]
) -> tuple[FittedFactor, Array, Array]:
    """Add the unseen labels to a copy of the factor, as levels with effects of zero.

    Also return the old levels' positions in that copy, and the rows' levels.
    """
    codes = match_levels(columns, factor.levels)
    n_old = len(factor.effects)
    is_new = codes < 0
    levels = factor.levels
    moved = np.arange(n_old)
    if is_new.any():
        pairs = zip(
            factor.levels, (labels.encode(c.take(is_new)) for c in columns), strict=True
        )
        joined = [
            read_column(factor.name, _joined(old, new[index]))
            for old, (index, new) in pairs
        ]
        coded = code_factor(Labels(factor.name, True, joined), slice(None))
        levels = coded.levels
        moved = coded.grouping.index[:n_old]
        codes = moved[codes]
        codes[is_new] = coded.grouping.index[n_old:]

    def grown(values: Array) -> Array:
        whole = np.zeros((len(levels[0]), *values.shape[1:]))
        whole[moved] = values
        return whole

    arrays = {
        name: grown(getattr(factor, name))
        for name in ("effects", "sds", "effect_slopes")
    }
    arrays["is_added"] = is_added = np.ones(len(levels[0]), dtype=bool)
    is_added[moved] = False if factor.is_added is None else factor.is_added
    return replace(factor, levels=levels, **arrays), moved, codes  # type: ignore[arg-type]


def _joined(old: Array, new: Array) -> Array:
    """Concatenate labels; mixed kinds as objects, so long integers keep digits."""
    if old.dtype.kind in "Mm" and old.dtype != new.dtype:
        # NumPy would cast to the finer unit, in which a far date overflows.
        old, new = (pd.Index(times).to_numpy(object) for times in (old, new))
    is_alike = old.dtype.kind == new.dtype.kind
    return np.concatenate([old, new], dtype=None if is_alike else object)


def _connected(levels: list[Array], is_chosen: Array) -> Array:
    """Return the rows that are connected to the chosen ones by shared levels.

    No other row's effects can move.
    """
    count = 0
    while count < (count := int(is_chosen.sum())):
        for codes in levels:
            is_touched = (
                np.bincount(codes[is_chosen] + 1, minlength=codes.max() + 2) > 0
            )
            is_chosen = is_chosen | (is_touched[codes + 1] & (codes >= 0))
    return np.flatnonzero(is_chosen)
