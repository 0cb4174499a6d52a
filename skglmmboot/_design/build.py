"""Build a ``Design`` from checked data, within the memory limits."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from skglmmboot._design.design import Design
from skglmmboot._design.whitening import independent_columns, standardize, whiten
from skglmmboot._input.formula.random_terms import RandomSpec
from skglmmboot._limits import (
    max_numbers,
    require_memory,
    require_parameters,
    require_time,
)
from skglmmboot._solver.algebra.layout import Factor
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._solver.algebra.partition import Partition
from skglmmboot._solver.algebra.storage import Sparse
from skglmmboot._solver.algebra.structure import Structure, longest_chain
from skglmmboot._solver.sums.problem import Problem
from skglmmboot._solver.sums.rows import Rows
from skglmmboot._typing import Array

# Square matrices over the crossed effects that the solver holds at once, at most.
_LIVE_CROSSED_MATRICES = 14
# Only factors with more effects per level than this are checked for time...
_WIDE = 12
# ...and refused if one Hessian takes more operations than this. Both are round values.
_MOST_WORK = 2e9


@dataclass(frozen=True)
class ModelSpec:
    """The regressor's parameters, resolved against the data."""

    random: list[RandomSpec]  # per factor
    n_fixed: int  # the features that have coefficients; any others only have slopes
    fit_intercept: bool
    alpha: float
    dispersion: float | None
    n_quadrature: int = 1
    solver: str = "auto"


@dataclass(frozen=True)
class Arrangement:
    """The solver's order of the factors: a nested chain, and then the crossed ones."""

    order: list[int]
    n_chained: int
    is_iterative: bool

    @property
    def positions(self) -> list[int]:
        return np.argsort(self.order).tolist()

    def structure(self, factors: list[Factor], weights: Array) -> Structure:
        """Order the factors, and choose how to store the block of crossed effects."""
        factors = [factors[index] for index in self.order]
        chain, crossed = factors[: self.n_chained], factors[self.n_chained :]
        kept: Partition | Sparse | None = None
        if self.is_iterative:
            kept = Partition(chain[0].grouping, crossed, weights)
        elif crossed:
            kept = Sparse.find(chain[-1].grouping, crossed)
        return Structure(factors, self.n_chained, len(weights), kept)


def arrange(
    groupings: Sequence[Grouping], widths: list[int], solver: str
) -> Arrangement:
    """Order the factors for block elimination, and choose exact or iterative solves."""
    chain = longest_chain(groupings, widths)
    crossed = [index for index in range(len(widths)) if index not in chain]
    n_crossed = sum(groupings[index].n_groups * widths[index] for index in crossed)
    is_large = _LIVE_CROSSED_MATRICES * n_crossed**2 > max_numbers()
    is_iterative = solver == "iterative" or (solver == "auto" and is_large)
    if not is_iterative:
        require_memory(
            _LIVE_CROSSED_MATRICES * n_crossed**2,
            f"groups: the dense block of {n_crossed:,} crossed random effects",
            'Set solver="iterative"',
        )
    return Arrangement(chain + crossed, len(chain), is_iterative and bool(crossed))


def build_design(
    X: Array,
    y: Array,
    weights: Array,
    offset: Array | None,
    groupings: Sequence[Grouping],
    spec: ModelSpec,
    discounts: Array | float = 1.0,
) -> Design:
    """Describe the fit of proportions ``y``; all weights are positive.

    The ``discounts`` of rows only choose the solver's coordinates, not its answer.
    """
    widths = [random.width for random in spec.random]
    if spec.n_quadrature > 1 and sum(widths) > 1:
        raise ValueError(
            f"n_quadrature={spec.n_quadrature} needs one factor with one effect per "
            "level, such as (1 | g) or (0 + x | g). Several factors, or an intercept "
            "with slopes, support only n_quadrature=1, the Laplace approximation."
        )
    arrangement = arrange(groupings, widths, spec.solver)
    _check_size(X.shape, sum(widths))
    _check_time(len(X), groupings, spec.random)

    scaling = weights * discounts
    whitened = whiten(X[:, : spec.n_fixed], scaling, spec.fit_intercept, spec.alpha)
    if whitened.aliased.all() and not groupings:
        raise ValueError(
            "X has no column that varies from zero, and the model has no intercept "
            "and no groups, so there is no term to estimate. Add one of those."
        )
    factors, to_effects, redundant = [], [], []
    for grouping, random in zip(groupings, spec.random, strict=True):
        columns, transform = _random_columns(X, random, scaling / scaling.sum())
        factors.append(Factor(grouping, columns, random.has_intercept, random.free))
        to_effects.append(transform)
        slopes = enumerate(random.slopes, random.has_intercept)
        redundant.append([feature for i, feature in slopes if not transform[i, i]])
    structure = arrangement.structure(factors, weights)
    offset = None if offset is None else offset[:, None, None]
    rows = Rows(whitened.features, y[:, None, None], weights[:, None, None], offset)
    problem = Problem.of(
        rows,
        structure,
        whitened.penalty,
        spec.dispersion,
        spec.n_quadrature if factors else 1,
    )
    return Design(problem, whitened, arrangement.positions, to_effects, redundant)


def _random_columns(X: Array, random: RandomSpec, shares: Array) -> tuple[Array, Array]:
    """Return Z's standardized columns, and the map from their effects to the user's."""
    first = int(random.has_intercept)
    columns = np.ones((random.width, len(X)))
    transform = np.eye(random.width)
    columns[first:] = X[:, random.slopes].T
    for start, stop in pairwise([0, *np.cumsum(random.blocks)]):
        slopes = slice(max(start, first), stop)
        if slopes.start == stop:
            continue
        # Centring is harmless only where the intercept may be correlated with a slope.
        shift, scale = standardize(columns[slopes], shares, start < first)
        if len(scale) > 1:
            # A combination of the block's other effects adds nothing to its covariance.
            kept = independent_columns((columns[slopes] * np.sqrt(shares)).T)
            redundant = np.setdiff1d(np.arange(len(scale)), kept)
            columns[slopes][redundant] = 0.0
            scale[redundant] = np.inf
        transform[slopes, slopes] /= scale
        if start < first:
            transform[0, slopes] = -shift / scale
    return columns.T, transform


def _check_size(shape: tuple[int, ...], width: int) -> None:
    n_rows, n_features = shape
    subject = f"The Hessian of {n_features:,} features"
    require_parameters(n_features, subject, "Use fewer features")
    if width > 3:
        subject = f"random_slopes: {width} random effects in each of {n_rows:,} rows"
        require_memory(2.0 * n_rows * width**2, subject, "Use fewer random slopes")


def _check_time(
    n_rows: int, groupings: Sequence[Grouping], random: list[RandomSpec]
) -> None:
    """Refuse a factor with so many effects per level that the fit would be slow."""
    for grouping, spec in zip(groupings, random, strict=True):
        if spec.width > _WIDE:
            n_entries = sum(size * (size + 1) // 2 for size in spec.blocks)
            work = (
                n_entries
                * spec.width**2
                * float(n_rows + grouping.n_groups * spec.width)
            )
            subject = f"Fitting {spec.width} random effects per level"
            remedy = (
                "Use fewer slopes: for a category, (1 | group) + (1 | group:category)"
            )
            require_time(work, _MOST_WORK, subject, remedy)
