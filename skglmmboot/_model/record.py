"""The record of a fitted model, which is all that the layers above may read."""

from collections.abc import Callable
from dataclasses import dataclass

from skglmmboot._design.estimability import Estimability
from skglmmboot._input.dummies import DummySet
from skglmmboot._input.encoding import Encoding
from skglmmboot._input.outcome import Response
from skglmmboot._input.summaries import ColumnSummary
from skglmmboot._messages import Diagnostic
from skglmmboot._model.factors import FittedFactor
from skglmmboot._model.settings import Settings
from skglmmboot._model.terms import Terms
from skglmmboot._typing import Array


@dataclass(frozen=True)
class FittedModel:
    settings: Settings
    terms: Terms
    intercept: float
    coef: Array
    aliased: Array  # per term, like the next
    separated: Array
    estimability: Estimability
    # The model's and the robust covariance with nothing blanked, where anything is.
    whole_covariances: tuple[Array, Array] | None
    factors: list[FittedFactor]
    covariances: list[Array]  # per factor
    singular: bool
    dispersion: float
    pearson_dispersion: float
    diagnostics: list[Diagnostic]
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

    @property
    def n_features(self) -> int:
        return len(self.is_binary)

    @property
    def has_offset_feature(self) -> bool:
        """Whether X holds an offset, which new rows carry after their features."""
        return self.offset_position is not None or bool(
            self.encoding and self.encoding.offsets
        )
