"""What the report needs of the training rows, summarised while ``fit`` has them."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.special import expit

from skglmmboot._inference.full_fit import FullFit
from skglmmboot._input.columns.checks import read_per_row
from skglmmboot._input.columns.containers import take_metadata
from skglmmboot._input.columns.table import Table
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.prediction.new_rows import NewRows, column_positions
from skglmmboot._process import held_warnings
from skglmmboot._readings.analysis import Analysis, Transform
from skglmmboot._readings.report import shares
from skglmmboot._readings.report.example_means import find_example
from skglmmboot._readings.report.interactions import find_products
from skglmmboot._readings.scenarios.population import systematic_sample
from skglmmboot._readings.scenarios.scenario import Scenario
from skglmmboot._readings.training_summary import Example, Product, TrainingSummary
from skglmmboot._typing import Array, Metadata

# Round sample sizes, which trade the time of ``fit`` for sampling error. Shares cost a
# few numbers a row, and means a row of features each.
ROWS_FOR_SHARES = 50_000
ROWS_FOR_MEANS = 5_000
Result = TypeVar("Result")


def summarize_fit(
    full: FullFit, transform: Transform | None, metadata: Metadata
) -> TrainingSummary:
    """Compute the report's shares of variance, worked example and products.

    Large data are sampled systematically, in the order of x'β (of y for another
    library's estimator).
    """
    weights, key = full.dataset.weights, full.dataset.y
    if full.model and len(weights) > ROWS_FOR_MEANS:
        key = full.dataset.features()[:, : len(full.model.coef)] @ full.model.coef
    sizes = ROWS_FOR_SHARES, ROWS_FOR_MEANS
    many, few = (systematic_sample(weights, key, size) for size in sizes)
    split, example = None, None
    if model := full.model:
        split = _attempt(lambda: _shares(full, model, *many))
        example = _attempt(lambda: _example(full, transform, metadata, *few))
    return TrainingSummary(
        shares=split.shares if split else None,
        example=example,
        is_distorted=bool(split and split.is_distorted),
        products=_attempt(lambda: _products(full, few[0])) or [],
        n_sampled=(len(many[0]), len(few[0])),
        has_sample_weight="sample_weight" in full.metadata,
        warnings=[],
    )


def _attempt(find: Callable[[], Result]) -> Result | None:
    """Return None on an error: a user's transformer must not fail the whole fit."""
    try:
        with held_warnings(), np.errstate(all="ignore"):
            return find()
    except Exception:
        return None


def _shares(
    full: FullFit, model: FittedModel, rows: Array, weights: Array
) -> shares.Split:
    """Decompose the variance of y over these training rows, at the fitted modes."""
    dataset, (lower, upper) = full.dataset, model.bounds
    features = dataset.features()
    features = features if len(rows) == len(features) else features[rows]
    offset = np.zeros(len(rows)) if dataset.offset is None else dataset.offset[rows]
    levels = [f.grouping.index[rows] for f in dataset.factors[: len(model.factors)]]
    predictor = NewRows(features, levels, offset).linear_predictor(model)
    variances = np.reshape(
        [p.prior_variance for p in predictor.random], (-1, len(rows))
    )
    y = (dataset.y[rows] - lower) / (upper - lower)
    return shares.split_variance(
        model,
        predictor.fixed,
        variances,
        y,
        dataset.weights[rows],
        weights,
        lambda: expit(predictor.at_modes),
    )


def _example(
    full: FullFit,
    transform: Transform | None,
    metadata: Metadata,
    rows: Array,
    weights: Array,
) -> Example | None:
    """Rebuild the raw columns of these training rows, and find a worked example."""
    dataset = full.dataset
    table = full.raw if transform else full.dataset.table
    if not isinstance(table, Table):
        return None
    analysis = Analysis(
        "", full.terms, full.model, transform=transform, columns=full.columns
    )
    in_X = dataset.rows[rows]
    given = take_metadata(metadata, table.n_rows, in_X) if transform else {}
    offset = take_metadata(full.metadata, table.n_rows, in_X).get("offset")
    if not analysis.has_raw_columns:
        # The features are then the input, with any offset in X after them.
        positions = [*dataset.feature_positions, dataset.offset_position]
        numbers = table.numbers([j for j in positions if j is not None], in_X)
        table = Table(numbers, may_be_empty=True)
    elif transform:
        table = table.take(in_X)
    else:
        positions_read = column_positions(analysis.model, table, needs_labels=False)
        table = table.detached(positions_read.values()).take(in_X)
    offsets = read_per_row("offset", 0.0 if offset is None else offset, len(rows))
    return find_example(Scenario(analysis, table, given), offsets, weights)


def _products(full: FullFit, rows: Array) -> list[Product]:
    """Find products among the features that are not aliased or coded by a formula."""
    if not isinstance(features := full.features, np.ndarray):
        return []
    is_candidate = np.ones(len(full.terms.params), dtype=bool)
    if full.model:
        is_candidate &= ~full.model.aliased
    is_candidate = is_candidate[full.terms.features]
    if encoding := full.dataset.encoding:
        is_candidate &= ~encoding.is_coded[: len(is_candidate)]
    # A formula's own interactions are read from its encoding, and the columns of one
    # basis, such as poly(x, 2), cannot move apart.
    for targets, parts in (encoding and encoding.blocks) or ():
        is_plain = len(parts) == len(targets) == 1
        is_candidate[[j for j in targets if j < len(is_candidate)]] &= is_plain
    return find_products(features[rows], np.flatnonzero(is_candidate))
