"""The report's reading of one change, in marginal means."""

from collections.abc import Iterator

import numpy as np

from skglmmboot._inference.inference import Inference
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.report.rendering import (
    Block,
    Heading,
    Paragraph,
    number,
    outcomes,
    percent,
    rows_used,
)


def worked_example(analysis: Analysis, inference: Inference) -> Iterator[Block]:
    """Yield the paragraph on the example that ``fit`` stored, if there is one."""
    if not (analysis.training and (example := analysis.training["example"])):
        return
    model = analysis.model
    before, after = outcomes(example["means"], model.bounds)
    rows = rows_used(analysis.training["n_sampled"][1], inference.fit_summary.n_rows)
    weighted = ", by their weights," * (inference.fit_summary.mean_weight is not None)
    text = (
        f"Changing {example['change']} in every row, with the other columns as they "
        f"are, an expected outcome of {before} becomes {after}. These are the model's "
        f"means over {rows}{weighted}"
        + " and over the population of groups"
        * bool(model.factors)
    ).rstrip(",") + "; marginal_means gives intervals"
    text += ", with those weights as its sample_weight." if weighted else "."
    if example["step"]:
        text += _ratio(analysis, inference, *example["step"])
    yield Heading("A worked example")
    yield Paragraph(text)


def _ratio(analysis: Analysis, inference: Inference, feature: int, step: float) -> str:
    """Describe the odds ratio exp(step · β) of a change that moves one feature."""
    factors, terms = analysis.model.factors, inference.terms
    index = feature + terms.has_intercept
    with np.errstate(over="ignore"):
        ratio = np.exp(step * terms.params[index])
        ends = np.sort(
            np.exp(step * inference.of_terms(analysis.level).interval[index])
        )
    where = "In any one row" + ", with its groups held fixed" * bool(factors)
    if any(feature in factor.slopes for factor in factors):
        where = "In a row whose groups have the average slope"
    interval = f" ({percent(analysis.level)} interval {' to '.join(map(number, ends))})"
    return (
        f" {where}, the change multiplies the ratio of the expected proportion to its "
        f"complement by {number(ratio)}{interval * (not np.isnan(ends).any())}."
    )
