"""Learn new levels and refine known ones from new rows, with the parameters held."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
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
    if not model.factors:
        raise ValueError("update_levels needs random effects, and this model has none.")
    likelihood = model.require_likelihood("update_levels")
    batch = _read(model, X, y, sample_weight, metadata)
    grown = [
        _with_labels(*pair) for pair in zip(model.factors, batch.labels, strict=True)
    ]
    factors, moved, codes = (list(own) for own in zip(*grown, strict=True))
    old = FittedRows.joined(
        [likelihood.pseudo_rows(j) for j, own in enumerate(likelihood.sums) if own]
    )
    old = old._replace(
        levels=[
            np.append(to, -1)[own] for to, own in zip(moved, old.levels, strict=True)
        ]
    )
    x = likelihood.coordinates(batch.rows.features)
    rows = FittedRows.joined(
        [old, FittedRows(x, batch.y, batch.y, batch.weights, codes)]
    )
    # Each factor's z, which is 0 in the made-up rows of another.
    columns = [
        rows.x
        @ likelihood.to_columns(f.has_intercept, f.slopes).T
        * (own >= 0)[:, None]
        for f, own in zip(factors, rows.levels, strict=True)
    ]
    n_old = len(old.mean)
    parts = list(map(RandomPart, factors, model.covariances, columns, rows.levels))
    held = np.sum([part.at_modes for part in parts], axis=0)
    fixed = np.r_[logit(old.mean) - held[:n_old], batch.rows.fixed_logits(model)]

    chosen = _connected(rows.levels, np.arange(len(fixed)) >= n_old)
    roots = [f.root(own) for f, own in zip(factors, model.covariances, strict=True)]
    weights = rows.weights[chosen] / model.dispersion
    fit = conditional_modes(
        fixed[chosen],
        [part.prior_loadings[chosen] for part in parts],
        [own[chosen] for own in rows.levels],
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
    found = zip(roots, fit.effects, responses, fit.in_roots(), strict=True)
    for j, (root, effects, response, in_root) in enumerate(found):
        factor, touched = factors[j], np.unique(rows.levels[j][chosen])
        touched, real = touched[touched >= 0], touched >= 0
        factor.effects[touched] = effects[real] @ root.T
        factor.sds[touched] = conditional_sds(root, np.eye(len(root)), in_root)[real]
        factor.effect_slopes[touched] += root @ response[real]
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
    if sample_weight is None and model.noise_model and not model.response.has_trials:
        noise_model = model.noise_model
        if noise_model.weighing == "needed" or abs(noise_model.weight - 1.0) > 1e-9:
            raise ValueError(
                "The model was fitted with sample_weight, so update_levels needs the "
                "new rows' too. Pass sample_weight=1 if that is what they have."
            )
    seen = read_outcomes(model, X, y, sample_weight)
    X, given = seen.rows_of(X, metadata)
    table, groups = Table(X, may_be_empty=True), given.get("groups")
    rows = read_rows(model, table, groups, given.get("offset"), "fixed")
    columns, is_labelled = label_columns(model, table, groups)
    if columns is None:
        raise ValueError("update_levels needs the rows' labels. Pass them as groups.")
    if not len(kept := np.flatnonzero(is_labelled & rows.is_complete)):
        raise ValueError("No row is left: each misses a feature or a label.")
    proportions = checks.to_proportions(
        seen.y[kept], model.bounds, model.response.subject
    )
    taken = [[column.take(kept) for column in own] for own in columns]
    return _Batch(rows.take(kept), proportions, seen.weights[kept], taken)


def _with_labels(
    factor: FittedFactor, columns: list[Column]
) -> tuple[FittedFactor, Array, Array]:
    """Return a copy with blank new levels, the old ones' places, and the rows'."""
    codes = match_levels(columns, factor.levels)
    n_old, is_new = len(factor.effects), codes < 0
    levels, moved = factor.levels, np.arange(n_old)
    if is_new.any():
        pairs = zip(
            factor.levels, (labels.encode(c.take(is_new)) for c in columns), strict=True
        )
        joined = [
            read_column(factor.name, _joined(old, new[own]))
            for old, (own, new) in pairs
        ]
        coded = code_factor(Labels(factor.name, True, joined), slice(None))
        levels, moved = coded.levels, coded.grouping.index[:n_old]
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
    return replace(factor, levels=levels, **arrays), moved, codes  # type: ignore[arg-type]


def _joined(old: Array, new: Array) -> Array:
    """As objects, long integers keep their digits beside floats."""
    is_alike = old.dtype.kind == new.dtype.kind
    return np.concatenate([old, new], dtype=None if is_alike else object)


def _connected(levels: list[Array], is_chosen: Array) -> Array:
    """Add the rows that share a level with these, and so on: no others can move."""
    count = 0
    while count < (count := int(is_chosen.sum())):
        for codes in levels:
            is_touched = (
                np.bincount(codes[is_chosen] + 1, minlength=codes.max() + 2) > 0
            )
            is_chosen = is_chosen | (is_touched[codes + 1] & (codes >= 0))
    return np.flatnonzero(is_chosen)
