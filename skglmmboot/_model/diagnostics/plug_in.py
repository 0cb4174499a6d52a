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


def diagnose_plug_in(model: FittedModel, fit: Fit) -> Iterator[Warning]:
    """Compare the mean prediction at the modes with the mean over the posterior.

    To first order, an effect of variance τ² in a level of information I makes the
    plug-in prediction of a rare outcome too low by the share

        |1 - 2μ| τ² / (2 (1 + τ² I)²)

    That is averaged over levels and summed over effects, to screen out most fits.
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
    dataset = fit.dataset
    chosen = np.random.default_rng(0).permutation(len(dataset.y))[:_MOST_ROWS]
    offset = np.zeros(len(chosen)) if dataset.offset is None else dataset.offset[chosen]
    levels = [
        factor.grouping.index[chosen]
        for factor in dataset.factors[: len(model.factors)]
    ]
    rows = NewRows(fit.features[chosen], levels, offset)
    draws = point_draws(model, is_averaged=True)
    expected = Predictor(rows, draws, 1e-6).moments(rows.features, 0)[0].mean()
    at_modes = fit.mean[chosen].mean()
    if (
        min(at_modes / expected, (1.0 - at_modes) / (1.0 - expected))
        < 1.0 - _MOST_SHORTFALL
    ):
        yield PlugInWarning(
            "The levels hold so little information that predict, which plugs in their "
            "most likely effects, understates the rarer outcome by over a tenth. Set "
            'handle_known="marginalize" for unbiased predictions; the fit is the same.'
        )
