"""The report's reading of one coefficient."""

from collections.abc import Iterator

import numpy as np

from skglmmboot._inference.record import Inference
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.effects import coefficients
from skglmmboot._readings.report.rendering import (
    Block,
    Heading,
    Paragraph,
    number,
    percent,
)


def worked_example(analysis: Analysis, inference: Inference) -> Iterator[Block]:
    """Read out the clearest coefficient, from the mean outcome that it starts from."""
    model, features = analysis.model, inference.terms.features
    index = _clearest(analysis, inference)
    if index is None:
        return
    name, beta = (
        inference.terms.names[features][index],
        inference.terms.params[features][index],
    )
    delta, start, origin = 1.0, inference.basis.mean_y, "an expected outcome of"
    if model.is_binary[index]:
        step = f"Changing {name} from 0 to 1"
        if "[T." in name and name.endswith("]") and ":" not in name:
            column, category = name[:-1].split("[T.", 1)
            step = f"Changing {column} from its reference category to {category}"
        mean = inference.basis.reference_means.get(index, np.nan)
        if model.bounds[0] < mean < model.bounds[1]:
            start, origin = mean, "the mean outcome before that change,"
    else:
        # A step that moves the logit visibly, but not from one bound to the other.
        if beta and not 0.01 <= abs(beta) <= 3:
            delta = 10.0 ** -np.ceil(np.log10(abs(beta)))
        step = (
            f"A {'one-unit increase' if delta == 1 else f'rise of {delta:g}'} in {name}"
        )
    change = coefficients.proportion_change(analysis, start, delta).iloc[index]
    held = "other terms" + " and the group" * bool(model.factors)
    yield Heading("Reading a coefficient")
    yield Paragraph(
        f"{step} multiplies the ratio of the expected proportion to its complement by "
        f"{number(np.exp(delta * beta))}. For example, with the {held} held fixed, "
        f"{origin} {number(start)}{',' * origin.endswith(',')} becomes "
        f"{number(change['new'])} ({percent(analysis.level)} interval "
        f"{number(change['new_lower'])} to {number(change['new_upper'])})."
    )


def _clearest(analysis: Analysis, inference: Inference) -> int | None:
    """Prefer a term that is no product, since a product cannot change on its own."""
    terms = inference.terms
    widths = np.diff(inference.of_terms(analysis.level).interval)[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        clarity = np.abs(terms.params / widths)[terms.features]
    names, usable = (
        terms.names[terms.features],
        np.flatnonzero(np.isfinite(clarity)).tolist(),
    )
    return max(usable, key=lambda j: (":" not in names[j], clarity[j]), default=None)
