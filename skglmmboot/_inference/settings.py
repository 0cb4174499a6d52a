"""The parameters that the inferences share."""

from dataclasses import dataclass

import numpy as np

from skglmmboot._input import checks


@dataclass(frozen=True)
class InferenceSettings:
    estimator: object
    confidence_level: float
    n_jobs: int | None
    verbose: bool | str

    def check(self) -> None:
        checks.require_fraction("confidence_level", self.confidence_level)
        n_jobs, verbose = self.n_jobs, self.verbose
        valid = n_jobs is None or (checks.is_integer(n_jobs) and n_jobs != 0)
        checks.require(valid, "n_jobs", "None or a non-zero integer", n_jobs)
        valid = isinstance(verbose, int | np.integer | np.bool_) or verbose == "auto"
        checks.require(valid, "verbose", '"auto", True or False', verbose)
        is_instance = not isinstance(self.estimator, type)
        valid = self.estimator is None or (
            is_instance and hasattr(self.estimator, "fit")
        )
        checks.require(valid, "estimator", "a scikit-learn estimator", self.estimator)
