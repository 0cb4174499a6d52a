"""New rows' predictive distribution: a normal logit for the mean, and noise about it.

The coefficients, the covariances and the noise are held at their estimates.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, ndtri

from skglmmboot._input.columns import checks
from skglmmboot._input.columns.table import Table
from skglmmboot._input.outcome import multiplied, read_trials
from skglmmboot._limits import require_memory
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.logistic_normal import centre_for_mean, logistic_normal
from skglmmboot._model.noise.noise_model import NoiseModel
from skglmmboot._model.prediction.distribution.held_parameters import (
    expected_coverage,
    warn_if_low,
)
from skglmmboot._model.prediction.distribution.quantiles import outcome_quantiles
from skglmmboot._model.prediction.distribution.shape import Shape, find_shape
from skglmmboot._model.prediction.new_rows import NewRows, label_codes, read_chunks
from skglmmboot._progress import tracked
from skglmmboot._typing import Array, Metadata

# Round sizes, which bound the temporary arrays: of quantiles, and of samples.
_CHUNK_ROWS = 10_000
_CHUNK_NUMBERS = 500_000
# The memory allowed for a result: a round value, 16 GiB.
_RESULTS_MIB = 16_384


@dataclass(frozen=True)
class PredictiveLogits:
    """The normal distribution of each row's true logit; NaN if the row misses a value.

        η = centre + Σ_f loadings_f' ε_f,    ε_f ~ N(0, I),

    where the rows of one level of factor f share their ε_f.
    """

    centre: Array
    loadings: list[Array]  # per factor, (rows, width), on standard normal errors
    # (rows, factors): the share of each prior variance that is left; 1 for a new level.
    unlearnt: Array

    @classmethod
    def of(
        cls, model: FittedModel, table: Table, metadata: Metadata, kind: str
    ) -> Self:
        chunks = read_chunks(
            model, table, metadata.get("groups"), metadata.get("offset"), kind
        )
        centres, loadings, unlearnt = zip(
            *(_moments(model, rows) for rows in chunks), strict=True
        )
        return cls(
            np.concatenate(centres),
            list(map(np.vstack, zip(*loadings, strict=True))),
            np.vstack(unlearnt),
        )

    @classmethod
    def of_rows(cls, model: FittedModel, rows: NewRows) -> Self:
        return cls(*_moments(model, rows))

    def take(self, rows: Array) -> Self:
        return type(self)(
            self.centre[rows],
            [part[rows] for part in self.loadings],
            self.unlearnt[rows],
        )

    @property
    def variance(self) -> Array:
        return sum(
            ((part * part).sum(axis=1) for part in self.loadings),
            np.zeros(len(self.centre)),
        )

    def under(self, noise_model: NoiseModel | None, row_variance: float = 0.0) -> Self:
        """Rescale the levels' errors for counts that are noisier than the fit assumed.

        With u = ``unlearnt``, and the factor's row of ``level_noise``, the variance is
        multiplied by

            u · real + (1 - u) · scale · ((1 - u) / u)^power.

        That gives the mean squared error of the fit's shrinkage estimate under the real
        prior and noise. The centres move so that E[expit(η)] stays the same, even after
        a row effect of ``row_variance`` is added.
        """
        if not noise_model or noise_model.level_noise is None:
            return self
        rescaled = self
        real, scale, power = noise_model.level_noise.T
        if len(real):
            unlearnt = np.clip(self.unlearnt, 1e-12, 1.0)
            ratio = scale * ((1.0 - unlearnt) / unlearnt) ** power
            scales = np.sqrt(unlearnt * real + (1.0 - unlearnt) * ratio).T
            pairs = zip(self.loadings, scales, strict=True)
            rescaled = replace(
                self, loadings=[part * by[:, None] for part, by in pairs]
            )
        mean = logistic_normal(self.centre, self.variance, 0, 1e-8)[0]
        return replace(
            rescaled, centre=centre_for_mean(mean, rescaled.variance + row_variance)
        )


def _moments(model: FittedModel, rows: NewRows) -> tuple[Array, list[Array], Array]:
    """Return the fields of ``PredictiveLogits``."""
    predictor = rows.linear_predictor(model)
    parts = predictor.random
    means, loadings = rows.posterior_parts(model, parts)
    centre = sum(means, predictor.fixed)
    unlearnt = np.ones((len(centre), len(parts)))
    for index, part in enumerate(parts):
        variance = (loadings[index] ** 2).sum(axis=1)
        prior = part.prior_variance
        np.divide(variance, prior, unlearnt[:, index], where=prior > 0)
    if rows.boosted is not None and rows.boosted[1].any():
        centre, loadings = _with_excess(centre, loadings, rows.boosted[1])
    return centre, loadings, np.minimum(unlearnt, 1.0)


def _with_excess(
    centre: Array, loadings: list[Array], excess: Array
) -> tuple[Array, list[Array]]:
    """Add to the logits' variances, and move their centres to keep their means."""
    before = np.sum([(z**2).sum(axis=1) for z in loadings], axis=0)
    after = np.maximum(before + excess, 0.0)
    scale = np.sqrt(after / np.where(before > 0, before, np.inf))[:, None]
    loadings = [z * scale for z in loadings]
    loadings[0][:, 0] += np.sqrt(after) * (before == 0)
    mean = logistic_normal(centre, before, 0, 1e-8)[0]
    return np.where(excess == 0, centre, centre_for_mean(mean, after)), loadings


def shape_of(model: FittedModel, purpose: str) -> Shape:
    if model.noise_model is None:
        raise model.too_old(purpose)
    if "shape" not in model.cache:
        model.cache["shape"] = find_shape(model.noise_model)
    return model.cache["shape"]


def row_weights(
    model: FittedModel,
    shape: Shape,
    table: Table,
    sample_weight: object,
    observed: Array | None = None,
) -> Array:
    """Return each row's weight or trials; NaN or 0 where it has no outcome.

    The ``observed`` ones are those that were read with the rows' outcomes.
    """
    noise_model = shape.noise_model
    multipliers = []
    if noise_model.weighing == "ignored":
        return np.ones(table.n_rows)
    if sample_weight is not None:
        multipliers.append(
            checks.read_per_row("sample_weight", sample_weight, table.n_rows)
        )
    if model.response.has_trials:
        trials = read_trials(model.roles_for(table), table, model.response)
        if trials is not None:
            multiplied([*multipliers, trials])  # which refuses the same trials twice
            # Beside trials a weight repeats its row, which leaves each one's noise.
            multipliers = [trials * np.sign(multipliers[0]) if multipliers else trials]
        elif observed is not None:
            return observed
    if not multipliers and noise_model.weighing == "needed":
        raise ValueError(
            "A new count's distribution depends on its trials. Keep their column in X, "
            'or pass them as sample_weight. For the rate itself, set of="mean".'
        )
    weights = (
        multiplied(multipliers)
        if multipliers
        else np.full(table.n_rows, noise_model.weight)
    )
    name = "trials" if sample_weight is None else "sample_weight"
    given = weights[~np.isnan(weights)] if model.settings.missing == "drop" else weights
    checks.require_finite(name, given)
    checks.require_weights(name, np.append(given, 1.0))
    return weights


def _empty(n_rows: int, n_columns: int, what: str) -> Array:
    subject = f"{n_columns:,} {what} for each of {n_rows:,} rows"
    require_memory(float(n_rows) * n_columns, subject, "Ask for fewer", _RESULTS_MIB)
    return np.full((n_rows, n_columns), np.nan)


def _in_units(model: FittedModel, proportions: Array) -> Array:
    lower, upper = model.bounds
    is_upper = proportions == 1
    proportions *= upper - lower
    proportions += lower
    proportions[is_upper] = upper
    return proportions


def predict_quantiles(
    model: FittedModel,
    X: object,
    quantiles: object,
    sample_weight: object,
    metadata: Metadata,
    of: str,
) -> Array:
    """Return (rows, quantiles) of new outcomes, or of their true means, in y's units.

    With a logit N(m, s²), the mean's quantile q is expit(m + s Φ⁻¹(q)). An outcome's
    inverts the family's distribution function, averaged over that normal.
    """
    checks.require_choice("of", of, ("outcome", "mean"))
    levels = np.atleast_1d(quantiles)  # type: ignore[call-overload]
    is_valid = levels.ndim == 1 and levels.dtype.kind == "f" and len(levels)
    is_valid = is_valid and levels.min() > 0 and levels.max() < 1
    checks.require(is_valid, "quantiles", "numbers strictly between 0 and 1", quantiles)
    table = Table(X, not model.feature_positions)
    levels = levels.astype(float)
    result = _empty(table.n_rows, len(levels), "quantiles")
    model.require_likelihood("predict_quantiles")
    if of == "mean":
        return _in_units(model, _mean_quantiles(model, table, metadata, levels))
    logits = PredictiveLogits.of(model, table, metadata, "conditional")
    shape = shape_of(model, "predict_quantiles")
    weights = row_weights(model, shape, table, sample_weight)
    complete = np.flatnonzero(~np.isnan(logits.centre) & (weights > 0))
    starts = range(0, len(complete), _CHUNK_ROWS)
    for start in tracked(starts, "Predicting"):
        rows = complete[start : start + _CHUNK_ROWS]
        chunk = logits.take(rows).under(shape.noise_model, shape.row_variance)
        sd = np.sqrt(chunk.variance + shape.row_variance)[:, None]
        result[rows] = outcome_quantiles(
            shape.family(weights[rows]), chunk.centre[:, None], sd, levels
        )
    return _in_units(model, result)


def _mean_quantiles(
    model: FittedModel, table: Table, metadata: Metadata, levels: Array
) -> Array:
    """Return quantiles of the true means, and warn if the parameters' error matters."""
    quantiles, coverage = [], []
    given = metadata.get("groups"), metadata.get("offset")
    chunks = read_chunks(model, table, *given, "conditional")
    for rows in tracked(chunks, "Predicting"):
        logits = PredictiveLogits.of_rows(model, rows)
        logits = logits.under(model.noise_model)
        variances = [(loadings**2).sum(axis=1) for loadings in logits.loadings]
        coverage.append(expected_coverage(model, rows, variances))
        spread = np.sqrt(logits.variance)[:, None] * ndtri(levels)
        quantiles.append(expit(logits.centre[:, None] + spread))
    if (levels != 0.5).any():
        warn_if_low(model, np.concatenate(coverage))
    return np.vstack(quantiles)


def sample_y(
    model: FittedModel,
    X: object,
    n_samples: int,
    sample_weight: object,
    metadata: Metadata,
    kind: str,
    random_state: object,
) -> Array:
    """Simulate (rows, n_samples) outcomes from the predictive distribution.

    Each sample draws the levels' effects, which their rows share, then any row effects,
    and then the outcomes given their means.
    """
    checks.require_count("n_samples", n_samples)
    checks.require_choice("kind", kind, ("conditional", "marginal"))
    rng = np.random.default_rng(checks.read_seed(random_state))
    shape = shape_of(model, "sample_y")
    table = Table(X, not model.feature_positions)
    samples = _empty(table.n_rows, n_samples, "samples")
    logits = PredictiveLogits.of(model, table, metadata, kind)
    weights = row_weights(model, shape, table, sample_weight)
    rows = np.flatnonzero(~np.isnan(logits.centre) & (weights > 0))
    if not len(rows):
        return samples
    logits = logits.take(rows).under(shape.noise_model, shape.row_variance)
    family = shape.family(weights[rows])
    all_levels = label_codes(model, table, metadata.get("groups"))[0]
    levels = [codes[rows] for codes in all_levels]
    size = max(1, _CHUNK_NUMBERS // table.n_rows)
    starts = range(0, n_samples, size)
    for start in tracked(starts, "Drawing"):
        count = min(size, n_samples - start)
        drawn = np.repeat(logits.centre[:, None], count, axis=1)
        for loadings, codes in zip(logits.loadings, levels, strict=True):
            for column in loadings.T:
                errors = rng.standard_normal((codes.max() + 1, count))
                drawn += column[:, None] * errors[codes]
        if shape.row_variance:
            drawn += np.sqrt(shape.row_variance) * rng.standard_normal(drawn.shape)
        samples[rows, start : start + count] = family.draw(drawn, rng)
    return _in_units(model, samples)
