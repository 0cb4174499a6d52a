"""The regressor's parameters, checked and resolved against the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from skglmmboot._design.build import ModelSpec
from skglmmboot._input.columns import checks
from skglmmboot._input.columns.checks import is_number, require
from skglmmboot._input.columns.table import as_table
from skglmmboot._input.dataset import Dataset, Filler, read_dataset
from skglmmboot._input.factors import CodedFactor, find_factor, largest_entropy
from skglmmboot._input.formula.parser import Formula, parse
from skglmmboot._input.formula.random_terms import RandomSpec
from skglmmboot._input.roles import Roles
from skglmmboot._messages import listed
from skglmmboot._typing import Array

# Squares of smaller proportions would underflow.
_ZERO = 1e-100
# The largest ``n_quadrature``: a round value.
_MOST_POINTS = 200


@dataclass(frozen=True)
class Settings:
    """The regressor's parameters, as the user gave them."""

    groups: object
    random_slopes: object
    covariance: str
    dispersion: float | str
    alpha: float
    fit_intercept: bool
    bounds: tuple[float, float] | str
    handle_unknown: str
    cluster_by: object
    tol: float
    max_iter: int
    formula: object
    n_quadrature: int
    solver: str
    trials: object
    offset: object
    missing: str
    handle_known: str

    @property
    def estimates_dispersion(self) -> bool:
        return isinstance(self.dispersion, str) and self.dispersion == "estimate"

    @property
    def penalty_advice(self) -> str:
        return "raise alpha" if self.alpha else "set alpha > 0"

    @property
    def parsed(self) -> Formula | None:
        if self.formula is None:
            return None
        if not isinstance(self.formula, str):
            raise ValueError(f"formula must be text or None; got {self.formula!r}.")
        return parse(self.formula)

    @property
    def roles(self) -> Roles:
        drops = self.missing == "drop"
        return Roles(self.parsed, self.groups, self.trials, self.offset, drops)

    @property
    def expects_label_argument(self) -> bool:
        return self.groups is None and self.formula is None

    @property
    def declines_random_effects(self) -> bool:
        if formula := self.parsed:
            return not formula.random
        groups = self.groups
        return isinstance(groups, list | tuple | np.ndarray) and not len(groups)

    @property
    def has_label_columns(self) -> bool:
        return not (self.expects_label_argument or self.declines_random_effects)

    def check(self) -> None:
        """Raise an error for a parameter that is invalid whatever the data."""
        checks.require_choice("covariance", self.covariance, ("full", "diagonal"))
        choices = ("marginalize", "zero", "error")
        checks.require_choice("handle_unknown", self.handle_unknown, choices)
        checks.require_choice("solver", self.solver, ("auto", "exact", "iterative"))
        checks.require_choice(
            "handle_known", self.handle_known, ("mode", "marginalize")
        )
        checks.require_choice("missing", self.missing, ("raise", "drop"))
        for name, column in (("trials", self.trials), ("offset", self.offset)):
            if not (
                column is None or isinstance(column, str) or checks.is_integer(column)
            ):
                argument = "offset" if name == "offset" else "sample_weight"
                raise ValueError(
                    f"{name} must be None, or a column's name or position in X; got a "
                    f"{type(column).__name__}. The values themselves go to "
                    f"fit({argument}=...)."
                )
        checks.require_flag("fit_intercept", self.fit_intercept)
        checks.require_count("max_iter", self.max_iter)
        points = self.n_quadrature
        valid = checks.is_integer(points) and 1 <= points <= _MOST_POINTS
        require(valid, "n_quadrature", f"an integer from 1 to {_MOST_POINTS}", points)
        alpha, tol, phi = self.alpha, self.tol, self.dispersion
        require(is_number(alpha) and alpha >= 0, "alpha", "at least 0", alpha)
        require(is_number(tol) and tol > 0, "tol", "a positive number", tol)
        valid = self.estimates_dispersion or (is_number(phi) and phi > 0)
        require(valid, "dispersion", 'a positive number or "estimate"', phi)

        if self.parsed:
            clashes = {
                "groups": self.groups is not None,
                "random_slopes": self.random_slopes is not None,
                "covariance": self.covariance != "full",
                "fit_intercept": not self.fit_intercept,
            }
            if given := [name for name, is_given in clashes.items() if is_given]:
                raise ValueError(
                    f"formula cannot be combined with {listed(given)}. Write it all in "
                    'the formula, as in "0 + x + (1 + x || subject)".'
                )

    def read(
        self,
        X: object,
        y: object,
        groups: object,
        sample_weight: object,
        offset: object,
        fill: Filler | None = None,
    ) -> tuple[Dataset, ModelSpec]:
        """Check the arguments of ``fit``, and resolve these settings against them."""
        self.check()
        table = as_table(X, groups is not None)
        dataset = read_dataset(
            table, self.roles, y, groups, sample_weight, offset, fill
        )
        if dataset.written:
            has_intercept, random = dataset.written
            dataset = dataset.with_clusters(
                self.cluster_by, "cluster_by", ("entropy", "rows")
            )
        else:
            has_intercept = bool(self.fit_intercept)
            factors = [] if self.declines_random_effects else dataset.factors
            random = [
                RandomSpec.with_intercept(slopes, self.covariance == "full")
                for slopes in _resolve_slopes(self.random_slopes, dataset, factors)
            ]
        dispersion = None if self.estimates_dispersion else float(self.dispersion)
        return dataset, ModelSpec(
            random,
            dataset.n_fixed,
            has_intercept,
            float(self.alpha),
            dispersion,
            int(self.n_quadrature),
            self.solver,
        )


def _resolve_slopes(
    random_slopes: object, dataset: Dataset, factors: list[CodedFactor]
) -> list[list[int]]:
    """Return, for each factor, the features that have random slopes on it."""
    if not isinstance(random_slopes, Mapping):
        shared = _resolve_features(random_slopes, dataset)
        if shared and not factors:
            raise ValueError(
                "random_slopes needs groups, and there are none. Pass labels to "
                "fit(groups=...), or name their columns in the groups parameter."
            )
        return [list(shared) for _ in factors]
    slopes: list[list[int]] = [[] for _ in factors]
    for key, columns in random_slopes.items():
        index = find_factor(key, factors, "random_slopes")
        slopes[index] = _resolve_features(columns, dataset)
    return slopes


def _resolve_features(columns: Any, dataset: Dataset) -> list[int]:
    """Turn names or positions of X's columns into positions among the features."""
    if columns is None:
        return []
    if isinstance(columns, str) or not np.iterable(columns):
        columns = [columns]
    features: list[int] = []
    for column in columns:
        position = dataset.table.position(column, "random_slopes")
        if position not in dataset.feature_positions:
            raise ValueError(
                f"random_slopes names {column!r}, which holds group labels, trials or "
                "the offset. Name a feature; positions count all the columns of X."
            )
        if dataset.encoding:
            features += dataset.encoding.terms[dataset.table.name(position)]
        else:
            features.append(dataset.feature_positions.index(position))
    if len(set(features)) < len(features):
        raise ValueError(f"random_slopes names a feature twice: {columns!r}.")
    return features


def resolve_cluster(cluster_by: object, dataset: Dataset) -> CodedFactor | None:
    """Return the factor that the sandwich clusters on; None stands for rows."""
    factors = dataset.factors
    is_word = isinstance(cluster_by, str) and all(f.name != cluster_by for f in factors)
    if is_word and cluster_by == "entropy":
        return factors[largest_entropy(factors, dataset.weights)] if factors else None
    if is_word and cluster_by == "rows":
        return None
    return factors[find_factor(cluster_by, factors, "cluster_by")]


def resolve_outcome(bounds: Any, dataset: Dataset) -> tuple[tuple[float, float], Array]:
    """Return the bounds, and y as proportions of them."""
    y, response = dataset.y, dataset.response
    is_pair = response.has_trials and dataset.trials_position is None
    if (is_pair or response.categories is not None) and not np.array_equal(
        bounds, (0, 1)
    ):
        raise ValueError(
            f"The outcome {response.name!r} is a share from 0 to 1, so bounds must be "
            f"(0, 1); got {bounds!r}."
        )
    if isinstance(bounds, str):
        require(bounds == "data", "bounds", '(lower, upper) or "data"', bounds)
        if y.min() == y.max():
            raise ValueError(
                f'{response.subject} is constant at {y[0]:g}, so bounds="data" has no '
                "range. Give bounds=(lower, upper)."
            )
        bounds = (y.min(), y.max())
    bounds = checks.read_bounds(bounds)
    proportions = checks.to_proportions(
        y, bounds, response.subject, response.has_trials
    )
    if proportions.max() < _ZERO or proportions.min() == 1:
        raise ValueError(
            f"{response.subject} is constant: all its values are {y[0]:g}, on a bound, "
            "where the logit is infinite. The model needs some values away from that "
            "bound."
        )
    return bounds, proportions
