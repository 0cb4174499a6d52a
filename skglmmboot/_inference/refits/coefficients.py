"""The public attributes from which any fitted linear estimator's terms are read."""

from typing import Any

import numpy as np

from skglmmboot._typing import Array


def has_intercept(model: Any) -> bool:
    if getattr(model, "formula", None) is not None and hasattr(model, "params_"):
        return len(model.params_) > len(model.coef_)
    return hasattr(model, "intercept_") and bool(getattr(model, "fit_intercept", True))


def read_params(model: Any) -> Array:
    """Return a fitted model's coefficients, intercept first."""
    coef = getattr(model, "coef_", None)
    has_several = np.size(getattr(model, "intercept_", 0)) > 1
    has_several |= len(getattr(model, "classes_", ())) > 2
    if coef is None or has_several or np.squeeze(coef).ndim > 1:
        raise ValueError(
            f"estimator must have one vector coef_ once fitted, or be a Pipeline that "
            f"ends in such a model; {type(model).__name__} has not. "
            "Several classes or targets have several."
        )
    intercept = np.ravel(model.intercept_ if has_intercept(model) else [])
    return np.concatenate([intercept, np.ravel(coef)]).astype(float)


def read_errors(model: Any, robust: bool) -> Array | None:
    """Return a fitted model's standard errors, if it has any."""
    name = "robust_standard_errors_" if robust else "standard_errors_"
    if not hasattr(model, name):
        return None
    errors = np.array(getattr(model, name), dtype=float).ravel()
    if len(errors) != len(read_params(model)):
        raise ValueError(
            f"estimator.{name} must have one entry per term, the intercept first."
        )
    return errors


def read_covariance(model: Any, robust: bool) -> Array | None:
    """Return the covariance behind those errors, if the model has it."""
    matrix = getattr(model, "robust_cov_params_" if robust else "cov_params_", ())
    is_square = np.shape(matrix) == (len(read_params(model)),) * 2
    return np.array(matrix, dtype=float) if is_square else None
