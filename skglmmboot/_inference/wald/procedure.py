"""From the fit on all the data to the model's own spread, and doubts about it."""

from collections.abc import Iterator
from typing import NamedTuple

from skglmmboot import exceptions
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._inference.jackknife.procedure import weigh_covariances
from skglmmboot._inference.jackknife.working_model import WorkingModel
from skglmmboot._inference.random_sds import CovarianceEvidence
from skglmmboot._inference.wald.record import ModelSpread
from skglmmboot._inference.wald.reml import Estimate, Restricted
from skglmmboot._messages import listed
from skglmmboot._model.fit import Fit


class Outcome(NamedTuple):
    spread: ModelSpread
    covariances: list[CovarianceEvidence]
    doubts: list[Warning]


def run_wald(full: FullFit) -> Outcome:
    if not (fit := full.working_fit):
        raise ValueError(
            "WaldInference trusts the model of a FractionalLogitMixedRegressor, and "
            f"cannot read that of a {type(full.last_step).__name__}. Use "
            "JackknifeInference or BootstrapInference, which refit any estimator."
        )
    working = WorkingModel(fit)
    restricted = Restricted(working)
    if restricted.residual_dof < 1:
        raise ValueError(
            "The model has a term for every row, which leaves nothing to estimate the "
            "dispersion from. Drop a term; or, for binomial counts, set dispersion=1."
        )
    estimate = restricted.maximize()
    return Outcome(
        ModelSpread.of(working, estimate),
        weigh_covariances(working, {}),
        list(_diagnose(fit, estimate)),
    )


def _diagnose(fit: Fit, estimate: Estimate) -> Iterator[Warning]:
    if not estimate.is_converged:
        yield exceptions.CovarianceWarning(
            "The REML variances did not settle, so the standard errors and degrees of "
            "freedom are rough. Remove a random effect, or use JackknifeInference."
        )
    if ignored := [
        factor.name for factor in fit.dataset.factors[len(fit.spec.random) :]
    ]:
        yield exceptions.UnresampledFactorWarning(
            f"The model has no random effect of {listed(ignored)}, so WaldInference "
            "ignores those clusters, and its intervals may be far too narrow. Add the "
            "effect, or use JackknifeInference."
        )
