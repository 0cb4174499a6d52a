"""The defining path: clone the estimator and fit it on each resample."""

import threading
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skglmmboot._bootstrap import models, replicates
from skglmmboot._bootstrap.plan import Plan
from skglmmboot._bootstrap.replicates import AliasCheck, ConstantCheck, Replicates
from skglmmboot._design.table import take_rows
from skglmmboot._typing import Array

# The warning filters belong to the whole process, so threads take turns with them.
_WARNINGS_LOCK = threading.RLock()


def format_labels(labels: list[Array], names: list[str] | None) -> Any:
    """Shape labels as ``fit`` takes them, with the factors' names if they have any."""
    if not labels:
        return None
    if names is None:
        return labels[0] if len(labels) == 1 else np.column_stack(labels)
    if len(labels) == 1:
        return pd.Series(labels[0], name=names[0])
    return pd.DataFrame(dict(zip(names, labels, strict=True)))


@dataclass(frozen=True)
class Refitter:
    """An unfitted model with the rows of positive weight that it is fitted on."""

    model: Any
    frozen: dict[str, Any]  # parameters to override, such as bounds taken from data
    X: Any
    y: Array
    weights: Array | None
    offset: Array | None
    label_names: list[str] | None
    config: dict[str, Any]  # scikit-learn's, which workers do not inherit

    def fit(
        self, rows: Array, labels: list[Array], **overrides: Any
    ) -> tuple[Any, bool]:
        """Fit a clone in silence, and tell whether it converged."""
        model = clone(self.model)
        # A subclass need not list the parameters it inherits, so no set_params.
        for name, value in (self.frozen | overrides).items():
            setattr(model, name, value)
        arguments = models.accepted(
            model,
            "fit",
            groups=format_labels(labels, self.label_names),
            sample_weight=None if self.weights is None else self.weights[rows],
            offset=None if self.offset is None else self.offset[rows],
        )
        with (
            _WARNINGS_LOCK,
            warnings.catch_warnings(record=True) as caught,
            config_context(**self.config),
        ):
            warnings.simplefilter("always")
            model.fit(take_rows(self.X, rows), self.y[rows], **arguments)
        warned = any(issubclass(w.category, ConvergenceWarning) for w in caught)
        return model, bool(getattr(model, "converged_", not warned))


@dataclass(frozen=True)
class RefitJob:
    refitter: Refitter
    plan: Plan
    overrides: list[dict[str, Any]]  # per scheme
    robust: bool
    check: AliasCheck | ConstantCheck | None
    n_terms: int
    widths: list[int]  # of the random covariances
    task_size: int = 32

    def block_of(self, resample: int) -> range:
        return range(resample, resample + 1)

    def run(self, scheme: int, seed: int, block: range) -> Replicates:
        rows, labels = self.plan.sampler(scheme).expand(seed, block.start)
        try:
            model, converged = self.refitter.fit(rows, labels, **self.overrides[scheme])
        except (ValueError, ArithmeticError):
            return self._lost(replicates.FAILED)
        params = models.read_params(model)
        if not converged:
            return self._lost(replicates.NOT_CONVERGED)
        if len(params) != self.n_terms:
            return self._lost(replicates.FAILED)
        errors = models.read_errors(model, self.robust)
        missing = ~np.isfinite(params if errors is None else params + errors)
        causes = np.where(missing, replicates.VANISHED, 0)
        causes[missing & getattr(model, "separated_", False)] = replicates.SEPARATED
        if self.check:
            copies = np.bincount(rows, minlength=len(self.plan.rows)).astype(float)
            if self.refitter.weights is not None:
                copies *= self.refitter.weights
            causes[self.check(copies[:, None])[0]] = replicates.VANISHED
        covariances = model.random_covariance_.values() if self.widths else []
        return replicates.record(
            params[None],
            np.full((1, self.n_terms), np.nan) if errors is None else errors[None],
            causes[None],
            np.array([getattr(model, "dispersion_", np.nan)]),
            [covariance[None] for covariance in covariances],
        )

    def _lost(self, cause: int) -> Replicates:
        terms = np.zeros((1, self.n_terms))
        covariances = [np.zeros((1, width, width)) for width in self.widths]
        return replicates.record(terms, terms, terms + cause, np.zeros(1), covariances)
