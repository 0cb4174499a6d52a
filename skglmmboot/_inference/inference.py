"""The interface that the inferences share, and through which readings use them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from skglmmboot._design.estimability import Estimability
from skglmmboot._inference.full_fit import FullFit
from skglmmboot._inference.random_sds import CovarianceUncertainty
from skglmmboot._inference.refits.lost_directions import LostDirections
from skglmmboot._messages import Diagnostic
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.terms import Terms
from skglmmboot._model.prediction.mean import Draws
from skglmmboot._typing import Array
from skglmmboot.exceptions import LostTermWarning


class Limits(NamedTuple):
    """Confidence intervals and two-sided p-values, one per quantity."""

    interval: Array  # (quantities, 2)
    p_values: Array
    effective_size: Array  # the valid resamples behind each, or its degrees of freedom


class JointTest(NamedTuple):
    statistic: float  # Wald's
    p_value: float
    denominator_dof: float = np.nan  # of an F distribution


@dataclass(frozen=True)
class FitSummary:
    """What an inference keeps of the fit on all the data, as fitted state."""

    has_estimate: Array  # per term
    n_rows: int
    n_levels: dict[str, int]
    mean_y: float
    mean_weight: float | None  # None without weights; NaN if a pickle does not say
    # The estimated dispersion, if the fit fixed it, and how far it moves each term.
    dispersion_shift: tuple[float, Array] | None
    covariances: list[CovarianceUncertainty] | None  # per random factor, if known

    @classmethod
    def of(cls, full: FullFit, covariances: list[CovarianceUncertainty] | None) -> Self:
        dataset = full.dataset
        return cls(
            full.has_estimate,
            len(dataset.y),
            {factor.name: factor.grouping.n_groups for factor in dataset.factors},
            float(np.average(dataset.y, weights=dataset.weights)),
            float(dataset.weights.mean()) if full.is_weighted else None,
            full.dispersion_shift(),
            covariances,
        )

    def noise_ratio(self, model: FittedModel) -> float:
        """Return the rows' real dispersion over the one that the fit assumed."""
        shift = self.dispersion_shift
        return shift[0] / model.dispersion if shift else 1.0

    @property
    def is_of_format_1(self) -> bool:
        """Whether it comes from a pickle of release 0.1.0, with no fit since."""
        return self.mean_weight is not None and np.isnan(self.mean_weight)


@dataclass(frozen=True)
class Inference(ABC):
    """Estimates, and the rule that gives any function of them an interval.

    A reading evaluates its quantities under ``draws``, and hands the values to
    ``of_quantities``. Only the inference knows what its draws mean.
    """

    name: ClassVar[str]
    # Why quantities along its lost directions have no interval, and the remedy.
    why_lost: ClassVar[str]
    lost_warning: ClassVar[type[Warning]] = LostTermWarning
    # How exactly marginal means need to be integrated under the draws.
    integral_error: ClassVar[float]
    # Whether quantities' errors rest on the same few variances, as in an ANOVA.
    pools_variances: ClassVar[bool] = False

    terms: Terms
    fit_summary: FitSummary
    diagnostics: list[Diagnostic]
    # Pickles of formats 1 and 2 lack the levels' posterior, and plug in their modes.
    plugs_in_modes: bool

    @abstractmethod
    def of_terms(self, level: float) -> Limits:
        """Return the coefficients' intervals at a confidence level, and test 0."""

    @abstractmethod
    def draws(self, model: FittedModel, n_averaged: Sequence[int]) -> list[Draws]:
        """Return sets of draws, whose values a reading joins in this order.

        ``n_averaged`` has, per factor, the number of known levels that a quantity
        averages over. All are 0 if no level's effect will be asked for.
        """

    @abstractmethod
    def lost_directions(self, rule: Estimability) -> LostDirections:
        """Return the directions in the terms that each draw says nothing of."""

    @abstractmethod
    def of_quantities(
        self, values: Array, level: float, is_mean: bool, null: float = 0.0
    ) -> Limits:
        """Return intervals from (quantities, draws) of values, and test ``null``.

        ``is_mean`` tells that the quantities lie between 0 and 1.
        """

    @abstractmethod
    def covariance_of_quantities(self, values: Array) -> Array:
        """Return the covariance between the quantities that ``values`` are draws of."""

    @abstractmethod
    def of_contrasts(
        self, weights: Array, constants: Array, level: float, lost: Array
    ) -> Limits:
        """Treat ``weights @ terms + constants`` as if they were terms themselves.

        ``lost`` tells, as (contrasts, draws), where the ``lost_directions`` touch them.
        """

    @abstractmethod
    def covariance_of_contrasts(self, weights: Array, lost: Array) -> Array: ...

    @abstractmethod
    def joint_test(self, weights: Array, constants: Array, lost: Array) -> JointTest:
        """Test ``weights @ terms + constants = 0``, for linearly independent rows."""

    @property
    def can_test_jointly(self) -> bool:
        return True

    def diagnose_level(self, level: float) -> Iterator[Warning]:
        """Warn of a confidence level that this inference cannot reach."""
        return iter(())
