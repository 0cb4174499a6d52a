"""The parameters that the inferences share."""

from dataclasses import dataclass

import numpy as np

from skglmmboot._input.columns import checks


@dataclass(frozen=True)
class InferenceSettings:
    estimator: object
    confidence_level: float
    n_jobs: int | None
    verbose: bool | str

    def check(self) -> None:
        checks.require_fraction("confidence_level", self.confidence_level)
        checks.require_jobs(self.n_jobs)
        verbose = self.verbose
        valid = isinstance(verbose, int | np.integer | np.bool_) or verbose == "auto"
        checks.require(valid, "verbose", '"auto", True or False', verbose)
        is_instance = not isinstance(self.estimator, type)
        valid = self.estimator is None or (
            is_instance and hasattr(self.estimator, "fit")
        )
        checks.require(valid, "estimator", "a scikit-learn estimator", self.estimator)
