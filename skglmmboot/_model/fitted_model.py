"""The record of a fitted model, which is all that the layers above may read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from skglmmboot._design.estimability import Estimability
from skglmmboot._input.columns.checks import require_choice
from skglmmboot._input.columns.table import Table
from skglmmboot._input.dummies import DummySet
from skglmmboot._input.formula.encoding import Encoding
from skglmmboot._input.outcome import Response
from skglmmboot._input.roles import Roles
from skglmmboot._input.summaries import ColumnSummary
from skglmmboot._messages import Diagnostic
from skglmmboot._model.boosting.nonlinear_part import Boosting
from skglmmboot._model.fitting.settings import Settings
from skglmmboot._model.fitting.terms import Terms
from skglmmboot._model.levels.factors import FittedFactor
from skglmmboot._model.levels.likelihood import LevelLikelihood
from skglmmboot._model.levels.posterior import (
    Posterior,
    find_posterior,
    laplace_posterior,
)
from skglmmboot._model.noise.noise_model import NoiseModel
from skglmmboot._typing import Array


@dataclass(frozen=True)
class FittedModel:
    """A fit's estimates and summaries, and the layout of X that new rows must match."""

    settings: Settings
    terms: Terms
    intercept: float
    coef: Array
    aliased: Array  # per term, like the next
    separated: Array
    estimability: Estimability
    # The model's and the robust covariance before terms were set to NaN, if any were.
    whole_covariances: tuple[Array, Array] | None
    covariance: Array  # the model's, of the terms, with none set to NaN
    factors: list[FittedFactor]
    covariances: list[Array]  # per factor
    singular: bool
    dispersion: float
    pearson_dispersion: float
    diagnostics: list[Diagnostic]
    likelihood: LevelLikelihood | None  # this and the next are None in an old pickle
    noise_model: NoiseModel | None
    # If the fit did not count X's rows equally: their number, and the features' means
    # under its weights.
    weighted_means: tuple[int, Array] | None
    cache: dict[str, Any]  # of what is worked out from those; it is never pickled
    # What new rows are read against.
    bounds: tuple[float, float]
    response: Response
    n_dropped: int
    has_offset: bool  # as an argument
    offset_position: int | None
    trials_position: int | None
    n_columns: int
    column_names: list[str]  # empty if X had none
    feature_positions: list[int]
    encoding: Encoding | None  # None if the features are those columns themselves
    input_summaries: dict[str, ColumnSummary]  # of an encoding's inputs
    is_binary: Array  # per feature
    dummy_sets: list[DummySet] | None  # among features, or else inputs; None if unknown
    check_columns: Callable[[object], object]  # scikit-learn's test of names and width
    boosting: Boosting | None = None

    @property
    def n_features(self) -> int:
        return len(self.is_binary)

    @property
    def has_offset_feature(self) -> bool:
        """Whether X holds an offset, which new rows carry after their features."""
        return self.offset_position is not None or bool(
            self.encoding and self.encoding.offsets
        )

    def roles_for(self, table: Table) -> Roles:
        """Return the columns' roles in new data, where the trials may have moved."""
        trials: object = self.trials_position
        if self.trials_position is not None and self.column_names and table.names:
            trials = self.column_names[self.trials_position]
        return replace(self.settings.roles, trials=trials)

    def too_old(self, purpose: str) -> ValueError:
        return ValueError(
            f"{purpose} needs what this estimator's pickle, from release 0.2.0 or "
            "earlier, does not hold. Fit it again."
        )

    def require_likelihood(self, purpose: str) -> LevelLikelihood:
        if self.likelihood is None:
            raise self.too_old(purpose)
        return self.likelihood

    def posterior(self) -> Posterior:
        """Return the levels' variational posterior; Laplace's for an old pickle."""
        if "posterior" not in self.cache:
            fitted = self.factors, self.covariances, self.dispersion
            self.cache["posterior"] = (
                find_posterior(self.likelihood, *fitted)
                if self.likelihood
                else laplace_posterior(*fitted)
            )
        return self.cache["posterior"]

    @property
    def predicts_by_averaging(self) -> bool:
        """Whether ``predict`` averages over known levels, or plugs in their modes."""
        known = self.settings.handle_known
        require_choice("handle_known", known, ("mode", "marginalize"))
        if is_averaged := known == "marginalize" and bool(self.factors):
            self.require_likelihood("Averaging over known levels")
        return is_averaged
