"""The input of every reading: a model, any inference, and any transformers."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from skglmmboot._design.estimability import Estimability
from skglmmboot._inference.inference import Inference
from skglmmboot._input.columns.containers import private_copy
from skglmmboot._input.summaries import RawColumns
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.terms import Terms
from skglmmboot._model.prediction.mean import Draws, point_draws
from skglmmboot._model.prediction.new_rows import NewRows, read_rows
from skglmmboot._progress import Progress
from skglmmboot._readings.training_summary import TrainingSummary
from skglmmboot._typing import Array, Metadata

COLUMNS = ["estimate", "lower", "upper", "p_value"]
# Maps raw rows and their metadata to what the model's ``predict`` would receive.
Transform = Callable[[object, Metadata], tuple[object, Metadata]]


@dataclass(frozen=True)
class Analysis:
    """A fitted model and its inference, from which results are computed.

    A reading (an effect, a mean, a band) is evaluated at ``estimate`` and at each of
    the parameter values in ``draws``. ``infer`` turns the latter into intervals.
    """

    model_name: str
    terms: Terms
    ours: FittedModel | None  # None for another library's estimator
    inference: Inference | None = None
    level: float = 0.0
    transform: Transform | None = None  # None without transformers
    columns: RawColumns | None = None  # of the raw training data, if kept
    kind: str = "marginal"  # of the predictions that are being read
    progress: Progress = field(default_factory=Progress)
    training: TrainingSummary | None = None  # an inference's; None in an old pickle
    # Per factor, the known levels that each result averages over; by default one.
    n_averaged: tuple[int, ...] = ()

    @property
    def model(self) -> FittedModel:
        if self.ours is None:
            raise ValueError(
                "This result needs a FractionalLogitMixedRegressor as the estimator, "
                f"or as its last step; got {self.model_name}."
            )
        return self.ours

    @property
    def estimability(self) -> Estimability:
        if self.ours:
            return self.ours.estimability
        known = self.require_inference("This result").fit_summary.has_estimate
        return Estimability.of_terms(~known, np.zeros_like(known))

    @property
    def bounds(self) -> tuple[float, float]:
        return self.ours.bounds if self.ours else (0.0, 1.0)

    @property
    def span(self) -> float:
        return self.bounds[1] - self.bounds[0]

    @property
    def has_raw_columns(self) -> bool:
        """Whether a formula or transformers make the features from the input."""
        return bool(self.transform or (self.ours and self.ours.encoding))

    def require_inference(self, purpose: str) -> Inference:
        if self.inference is None:
            raise ValueError(
                f"{purpose} needs a fitted BootstrapInference, JackknifeInference or "
                "WaldInference."
            )
        return self.inference

    def delivered(self, X: object, metadata: Metadata) -> tuple[object, Metadata]:
        """Return X and its metadata after any transformers."""
        return (
            self.transform(private_copy(X), metadata)
            if self.transform
            else (X, metadata)
        )

    def read(self, X: object, metadata: Metadata) -> NewRows:
        """Convert raw input to the model's features, level codes and offsets."""
        X, given = self.delivered(X, metadata)
        return read_rows(
            self.model, X, given.get("groups"), given.get("offset"), self.kind
        )

    @cached_property
    def estimate(self) -> Draws:
        """The fit as one draw. Effects and means always average over known levels."""
        is_averaged = self.kind == "conditional" and self.model.likelihood is not None
        return point_draws(self.model, is_averaged)

    @cached_property
    def draws(self) -> list[Draws]:
        """The inference's sets of draws; none for a regressor alone."""
        if not self.inference:
            return []
        for_one_row = [int(self.kind == "conditional")] * len(self.model.factors)
        return self.inference.draws(self.model, self.n_averaged or for_one_row)

    def averaging(self, levels: list[Array]) -> "Analysis":
        """Return this for averages over rows with these codes of each factor."""
        if self.kind != "conditional":
            return self
        counts = (np.count_nonzero(np.bincount(codes[codes >= 0])) for codes in levels)
        return replace(self, n_averaged=tuple(max(int(n), 1) for n in counts))

    @property
    def n_draws(self) -> int:
        return sum(len(draws.intercept) for draws in self.draws)

    def infer(self, values: Array, is_mean: bool = False) -> Array:
        """Map (quantities, draws) to columns of lower, upper and p-value."""
        assert self.inference
        limits = self.inference.of_quantities(values, self.level, is_mean)
        return np.column_stack([limits.interval, limits.p_values])
