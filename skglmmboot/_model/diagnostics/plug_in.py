"""Whether predictions from the levels' modes fall short of the expected outcome."""

from collections.abc import Iterator

import numpy as np

from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.fit import Fit
from skglmmboot._model.prediction.mean import Predictor, point_draws
from skglmmboot._model.prediction.new_rows import NewRows
from skglmmboot.exceptions import PlugInWarning

# Warn if the rarer outcome is understated by this share. A round value.
_MOST_SHORTFALL = 0.1
# Below this first-order estimate of that share, the costly posterior is not computed.
# It is half the limit, as a margin.
_NEGLIGIBLE = 0.05
# The means are compared on a sample of this many rows, to bound the time.
_MOST_ROWS = 20_000
# While no logit's posterior variance exceeds the first number, the delta method
# understated the share by at most 0.01 in simulations. The second leaves twice that.
_MOST_VARIANCE = 3.0
_CLEARLY_LESS = 0.08


def diagnose_plug_in(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    """Compare the mean prediction at the modes with the mean over the posterior.

    To first order, an effect of variance τ² in a level of information I makes the
    plug-in prediction of a rare outcome too low by the share

        |1 - 2μ| τ² / (2 (1 + τ² I)²)

    That is averaged over levels and summed over effects, to screen out most fits. The
    delta method, row by row, screens out most of the others.
    """
    if model.settings.handle_known != "mode" or not fit.solution.converged[0]:
        return
    rough = 0.0
    for factor, covariance in zip(model.factors, model.covariances, strict=True):
        prior = factor.standardized(covariance).diagonal()
        information = np.einsum("gjj->gj", factor.information) / model.dispersion
        rough += 0.5 * (prior / (1.0 + prior * information) ** 2).sum(axis=1).mean()
    if rough * abs(1.0 - 2.0 * fit.mean.mean()) < _NEGLIGIBLE:
        return
    if _is_clearly_small(model, fit):
        return
    dataset = fit.dataset
    chosen = np.random.default_rng(0).permutation(len(dataset.y))[:_MOST_ROWS]
    offset = np.zeros(len(chosen)) if dataset.offset is None else dataset.offset[chosen]
    levels = [grouping.index[chosen] for grouping in fit.groupings]
    rows = NewRows(fit.features[chosen], levels, offset)
    draws = point_draws(model, is_averaged=True)
    expected = Predictor(rows, draws, 1e-6).moments(rows.features, 0)[0].mean()
    if _shortfall(fit.mean[chosen].mean(), expected) > _MOST_SHORTFALL:
        yield PlugInWarning(
            "predict uses only the most likely effect of each level. These levels "
            "hold so little information that it underestimates the rate of the rarer "
            'outcome by over a tenth. Set handle_known="marginalize" for unbiased '
            "predictions. This does not change the fit."
        )


def _shortfall(at_modes: float, expected: float) -> float:
    """Return the share by which the mean at the modes understates either outcome."""
    return 1.0 - min(at_modes / expected, (1.0 - at_modes) / (1.0 - expected))


def _is_clearly_small(model: FittedModel, fit: Fit) -> bool:
    """Tell whether the delta method can rule out a warning, for a single factor.

    With V the Laplace covariance of a level's effects, averaging raises a row's mean by
    d = μ (1 - μ) (1 - 2μ) z'Vz / 2. The level's posterior mean then lies V Σ w d z / φ
    below its mode, which takes a part of that back.
    """
    mean = fit.mean
    if len(model.factors) > 1 or len(mean) > _MOST_ROWS:
        return False
    factor, codes = model.factors[0], fit.dataset.factors[0].grouping.index
    z = fit.design.problem.structure.factors[0].columns
    by_level = factor.conditional_covariance(model.covariances[0], model.dispersion)
    with_effects = np.einsum("njk,nk->nj", by_level[codes], z)
    variance = (with_effects * z).sum(axis=1)
    if variance.max() > _MOST_VARIANCE:
        return False
    slope = mean * (1.0 - mean)
    rise = 0.5 * slope * (1.0 - 2.0 * mean) * variance
    weighted = fit.dataset.weights * rise / model.dispersion
    sums = np.array([np.bincount(codes, weighted * column) for column in z.T]).T
    expected = mean + rise - slope * (with_effects * sums[codes]).sum(axis=1)
    return _shortfall(mean.mean(), expected.mean()) < _CLEARLY_LESS
