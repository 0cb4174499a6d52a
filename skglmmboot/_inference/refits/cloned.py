"""Refits that clone the estimator for each resample. The batched ones must agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skglmmboot._inference.refits import lost_directions, replicates
from skglmmboot._inference.refits.coefficients import (
    read_covariance,
    read_errors,
    read_params,
)
from skglmmboot._inference.refits.lost_terms import AliasCheck, ConstantCheck
from skglmmboot._inference.refits.plan import Scheme
from skglmmboot._inference.refits.replicates import CovarianceKeeper, Replicates
from skglmmboot._input.columns.containers import take_metadata, take_rows
from skglmmboot._process import held_warnings
from skglmmboot._typing import Array, Metadata


def format_labels(labels: list[Array], names: list[str] | None) -> object:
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

    model: object
    frozen: Metadata  # parameters to override, such as bounds taken from the data
    X: object
    y: Array
    metadata: Metadata  # the other arguments of ``fit``, labels aside
    label_place: str | None  # "argument", "columns", or None if it takes no labels
    label_names: list[str] | None
    config: Metadata  # scikit-learn's, which workers do not inherit

    def fit(
        self, rows: Array, labels: list[Array], **overrides: object
    ) -> tuple[Any, bool]:
        """Fit a clone in silence, and tell whether it converged."""
        model = clone(self.model)
        # A subclass need not list the parameters it inherits, so no set_params.
        for name, value in {**self.frozen, **overrides}.items():
            setattr(model, name, value)
        arguments = dict(take_metadata(self.metadata, len(self.y), rows))
        X = take_rows(self.X, rows)
        if self.label_place == "argument":
            arguments["groups"] = format_labels(labels, self.label_names)
        elif self.label_place == "columns":
            X = pd.DataFrame(dict(enumerate(labels))).add_prefix("g").join(X)
        with held_warnings() as caught, config_context(**self.config):
            model.fit(X, self.y[rows], **arguments)
        warned = any(issubclass(w.category, ConvergenceWarning) for w in caught)
        return model, bool(getattr(model, "converged_", not warned))


@dataclass(frozen=True)
class ClonedJob:
    """Refits any estimator, one resample at a time."""

    refitter: Refitter
    weights: Array
    schemes: Sequence[Scheme]
    overrides: list[Metadata]  # per scheme
    robust: bool
    check: AliasCheck | ConstantCheck | None
    estimate: Array
    aliased: Array  # in the full fit, and so no loss of a resample's
    widths: list[int]  # of the random covariances
    keeper: CovarianceKeeper | None
    task_size: int = 32

    @property
    def n_terms(self) -> int:
        return len(self.estimate)

    def block_of(self, resample: int) -> range:
        return range(resample, resample + 1)

    def run(self, scheme: int, seed: int, block: range) -> Replicates:
        refit, covariance = self._refit(
            scheme, *self.schemes[scheme].expand(seed, block.start)
        )
        if not (keeper := self.keeper):
            return refit
        # A lost term has no weight in any contrast that this resample serves.
        known = np.zeros((self.n_terms,) * 2)
        if covariance is not None:
            known = np.nan_to_num(covariance)
        return keeper.add(
            refit, (keeper.coordinates @ known @ keeper.coordinates.T)[None], block
        )

    def _refit(
        self, scheme: int, rows: Array, labels: list[Array]
    ) -> tuple[Replicates, Array | None]:
        """Refit a clone on the rows of one bootstrap or jackknife resample.

        Return its replicate, and its terms' covariance if it has one. A term whose
        column is constant in these rows counts as vanished, whatever the clone reports.
        """
        try:
            model, converged = self.refitter.fit(rows, labels, **self.overrides[scheme])
        except (ValueError, ArithmeticError):
            return self._lost(replicates.FAILED), None
        params = read_params(model)
        if not converged:
            return self._lost(replicates.NOT_CONVERGED), None
        if len(params) != self.n_terms:
            return self._lost(replicates.FAILED), None
        errors = read_errors(model, self.robust)
        missing = ~np.isfinite(params if errors is None else params + errors)
        causes = np.where(missing, replicates.VANISHED, 0)
        causes[missing & getattr(model, "separated_", False)] = replicates.SEPARATED
        if self.check:
            copies = np.bincount(rows, minlength=len(self.weights)) * self.weights
            causes[self.check(copies[:, None]).terms[0]] = replicates.VANISHED
        covariances = model.random_covariance_.values() if self.widths else []
        errors = np.full(self.n_terms, np.nan) if errors is None else errors
        dispersion = getattr(model, "dispersion_", np.nan)
        stacked = Replicates(
            params[None],
            errors[None],
            causes[None],
            np.array([dispersion]),
            [c[None] for c in covariances],
            lost_directions.from_terms(
                params[None], self.estimate, (causes[None] > 0) & ~self.aliased
            ),
        )
        return stacked.masked(), read_covariance(model, self.robust)

    def _lost(self, cause: int) -> Replicates:
        """Return a replicate in which every term is lost to this cause."""
        terms = np.zeros((1, self.n_terms))
        covariances = [np.zeros((1, width, width)) for width in self.widths]
        return Replicates(
            terms,
            terms,
            terms + cause,
            np.zeros(1),
            covariances,
            lost_directions.from_terms(terms, self.estimate, terms > 0),
        ).masked(is_unsolved=True)
