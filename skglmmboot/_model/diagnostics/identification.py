"""Whether the design can tell the random effects' covariances apart at all."""

from collections.abc import Iterator

import numpy as np

from skglmmboot._messages import listed
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.fit import Fit
from skglmmboot._model.levels.factors import FittedFactor
from skglmmboot._solver.algebra.layout import Segment
from skglmmboot.exceptions import CovarianceWarning


def diagnose_identification(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    """Warn of aliased slopes, unidentified covariances and duplicated factors."""
    names, design = fit.dataset.feature_names, fit.design
    coded = fit.dataset.factors
    for index, factor in enumerate(model.factors):
        segment = design.problem.structure.layout.segments[design.solver_order[index]]
        if redundant := design.redundant_slopes[index]:
            yield CovarianceWarning(
                f"The random slopes of {listed(names[j] for j in redundant)} on "
                f"{factor.name!r} "
                "are constant, or combinations of its intercept and earlier slopes. "
                "They get variance 0. Remove them from the random effects."
            )
        if segment.width > 1 and not _is_identified(factor, segment):
            yield CovarianceWarning(
                f"The data cannot identify the covariance of {factor.name!r}, so its "
                "SDs and correlations are arbitrary: its random slopes vary too little "
                "within levels. Remove a slope whose feature is constant in each level."
            )
        grouping = coded[index].grouping
        for other in coded[:index]:
            if grouping.divides_like(other.grouping):
                yield CovarianceWarning(
                    f"groups: {other.name!r} and {factor.name!r} divide the rows "
                    "alike, into the same groups, so only the sum of their variances "
                    "can be estimated. Remove one of them."
                )


def _is_identified(factor: FittedFactor, segment: Segment) -> bool:
    """Tell whether the Fisher information of the covariance's entries has full rank.

    With G a level's Z'WZ, a change E of the covariance leaves the likelihood alone if
    G E G = 0 in every level. So the matrix tested is Σ tr(G Eⱼ G Eₖ) over the levels,
    for the free entries j and k, with each G scaled to a trace of 1.
    """
    grams = factor.information
    tiny = np.finfo(float).tiny
    grams = grams / np.maximum(np.einsum("gjj->g", grams), tiny)[:, None, None]
    flat = grams.reshape(len(grams), -1)
    products = (flat.T @ flat).reshape((segment.width,) * 4)
    is_used = np.abs(factor.to_effects).sum(axis=0) > 0
    kept = is_used[segment.root_rows] & is_used[segment.root_columns]
    a, b = segment.root_rows[kept], segment.root_columns[kept]
    fisher = (
        products[a[:, None], a, b[:, None], b] + products[a[:, None], b, b[:, None], a]
    )
    scale = np.sqrt(np.maximum(fisher.diagonal(), tiny))
    return bool(np.linalg.eigvalsh(fisher / scale / scale[:, None])[0] > 1e-12)
