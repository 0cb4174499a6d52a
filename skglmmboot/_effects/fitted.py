"""One view of a regressor, a Pipeline or a bootstrap, for the code that reads them."""

from functools import cached_property
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skglmmboot._bootstrap import intervals, models
from skglmmboot._bootstrap.base import BootstrapBase
from skglmmboot._effects.draws import replicate_draws
from skglmmboot._regressor.base import RegressorBase
from skglmmboot._regressor.prediction import Draws
from skglmmboot._typing import Array


class Fitted:
    def __init__(self, estimator: Any, confidence_level: float | None = None) -> None:
        last = models.final_step(estimator)
        check_is_fitted(last)
        self.boot = last if isinstance(last, BootstrapBase) else None
        self._chain = [estimator]
        self.level = 0.0
        if self.boot:
            self.level = self.boot._level(confidence_level)
            self._chain.append(self.boot.estimator_)
        self.model = models.final_step(self._chain[-1])
        self.is_ours = isinstance(self.model, RegressorBase)
        self.has_transformers = any(map(models.has_transformers, self._chain))
        # A bootstrap describes its own input, which an outer Pipeline's is not.
        self.columns = self.boot._columns if self.boot is estimator else None
        self.lower, self.upper = 0.0, 1.0
        if self.is_ours:
            self.lower, self.upper = self.model.bounds_
        self.span = self.upper - self.lower

    def require_ours(self, purpose: str) -> None:
        if not self.is_ours:
            raise ValueError(
                f"{purpose} needs a FractionalLogitMixedRegressor as the estimator, or "
                f"as its last step; got {type(self.model).__name__}."
            )

    def require_bootstrap(self, purpose: str) -> BootstrapBase:
        if self.boot is None:
            raise ValueError(f"{purpose} needs a fitted BootstrapInference.")
        return self.boot

    def transform(self, X: Any) -> Any:
        for estimator in self._chain:
            X = models.transform(estimator, X)
        return X

    @property
    def first_feature(self) -> int:
        """Where the features begin among the terms."""
        return int(models.has_intercept(self.model))

    @cached_property
    def draws(self) -> Draws | None:
        return replicate_draws(self.boot, self.model) if self.boot else None

    def infer(self, draws: Array) -> Array:
        """Map (quantities, replicates) to columns of lower, upper and p-value."""
        assert self.boot
        result = intervals.percentile(draws.T, self.level, self.boot._n_schemes)
        return np.column_stack([result.interval, result.p_values])
