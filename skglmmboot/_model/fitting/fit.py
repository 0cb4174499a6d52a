"""One fit on all the data: from the user's arguments to the solver and back."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from skglmmboot._design.build import ModelSpec, build_design
from skglmmboot._design.design import Design
from skglmmboot._design.tails import pulled_in, tail_discounts
from skglmmboot._input.dataset import Dataset
from skglmmboot._input.factors import CodedFactor
from skglmmboot._limits import max_elements
from skglmmboot._model.fitting.outcome_kind import OutcomeKind
from skglmmboot._model.fitting.settings import (
    Settings,
    resolve_cluster,
    resolve_outcome,
)
from skglmmboot._progress import Progress
from skglmmboot._solver.algebra.layout import Roots
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._solver.objective.hessian import hessian
from skglmmboot._solver.objective.sandwich import Clusters, score_covariance
from skglmmboot._solver.search.newton import Options, Solution, solve
from skglmmboot._solver.search.start import Start, cold_start
from skglmmboot._solver.sums.problem import Batch
from skglmmboot._typing import Array

# Beyond this many logits on its own side, a row at a bound is fitted exactly: its
# residual, 4e-18, is below rounding error.
_EXACT_LOGITS = 40.0
# The solver's ridge matters when it is this share of a direction's information. A
# judgement: a lower one would only send more fits to the check for far values.
_RIDGE_SHARE = 1e-6
# The solver's tolerance in a refit that only decides whether to warn: a round value.
ROUGH_TOLERANCE = 0.05


@dataclass(frozen=True)
class Fit:
    """A solved problem with its data, for refits to start from; never stored."""

    dataset: Dataset
    features: Array
    bounds: tuple[float, float]
    spec: ModelSpec
    cluster: CodedFactor | None
    design: Design
    data: Batch
    options: Options
    solution: Solution
    discounts: Array | None  # of far rows, if the coordinates were chosen with any

    def roots(self) -> Roots:
        problem = self.design.problem
        theta = self.solution.params[0, problem.n_terms :, None, None]
        return Roots(problem.structure.layout, theta)

    def effects(self) -> Array:
        """Return the random effects, in the solver's order and on its scale."""
        return self.roots().scale(self.solution.u[0, :, None, None])

    def linear_predictor(self) -> Array:
        problem, params = self.design.problem, self.solution.params
        predictor = problem.structure.design.to_rows(self.effects())
        if problem.rows.offset is not None:
            predictor += problem.rows.offset
        return predictor.ravel() + params[0, : problem.n_terms] @ problem.rows.features

    @cached_property
    def mean(self) -> Array:
        return expit(self.linear_predictor())

    @property
    def groupings(self) -> list[Grouping]:
        """The random factors' groupings, without the factors that only cluster."""
        return [f.grouping for f in self.dataset.factors[: len(self.spec.random)]]

    @property
    def covariance_root(self) -> Array:
        """R, (params, directions): R R' is the inverse Hessian, less its flat part."""
        return self.solution.covariance_root[0][:, ~self.solution.flat[0]]

    @cached_property
    def outcome(self) -> OutcomeKind:
        dataset, problem = self.dataset, self.design.problem
        n_levels = [grouping.n_groups for grouping in self.groupings]
        has_trials = dataset.response.has_trials
        return OutcomeKind(
            problem.rows.y.ravel(),
            dataset.weights,
            has_trials,
            dataset.repeats,
            n_levels,
        )

    def varied(
        self, dispersion: float | None, n_quadrature: int, tol: float | None = None
    ) -> "Fit":
        """Fit the same data again; a dispersion of None is estimated."""
        problem = replace(
            self.design.problem, dispersion=dispersion, n_quadrature=n_quadrature
        )
        data = replace(self.data, problem=problem)
        design = replace(self.design, problem=problem)
        if self.discounts is None:
            start = cold_start(problem)
        else:
            start = _restart(self, design, self.discounts)
        solution = solve(
            data, start, self.options._replace(tol=tol or self.options.tol)
        )
        spec = replace(self.spec, dispersion=dispersion, n_quadrature=n_quadrature)
        return replace(self, spec=spec, design=design, data=data, solution=solution)

    @np.errstate(all="ignore")
    def robust_covariance(self, cluster: CodedFactor | None) -> Array:
        """Return the terms' cluster-robust (sandwich) covariance under other clusters.

        It is their block of H⁻¹ M H⁻¹, for the Hessian H over β and Σ at the same
        optimum, and the covariance M of the clusters' scores.
        """
        clusters = _clusters(self.design, cluster)
        point = self.solution.position.evaluate(self.data, np.array([1e-10]))
        second = hessian(point, self.options.max_elements, clusters.rows)
        meat = score_covariance(point, second, clusters)
        estimates = self.design.estimates(self.solution._replace(score_covariance=meat))
        return estimates.robust_covariance[0]


def fit_model(settings: Settings, dataset: Dataset, spec: ModelSpec) -> Fit:
    """Maximise the marginal quasi-likelihood over β and Σ, by Laplace or quadrature.

    If far values of X may have spoilt the scaling, it solves again, in coordinates
    that discount their rows.
    """
    bounds, y = resolve_outcome(settings.bounds, dataset)
    cluster = resolve_cluster(settings.cluster_by, dataset)
    groupings = [factor.grouping for factor in dataset.factors[: len(spec.random)]]
    X = dataset.features()
    progress = Progress()
    options = Options(settings.tol, settings.max_iter, max_elements())

    def solved(features: Array, discounts: Array | None = None) -> Fit:
        arguments = features, y, dataset.weights, dataset.offset, groupings, spec
        design = build_design(*arguments, 1.0 if discounts is None else discounts)
        problem = design.problem
        if discounts is None:
            start = cold_start(problem)
        else:
            start = _restart(fit, design, discounts)
        data = Batch.whole(problem)
        with progress.bar("Fitting", "steps", leave=False) as bar:
            solution = solve(
                data, start, options, _clusters(design, cluster), bar.update
            )
        return Fit(
            dataset,
            X,
            bounds,
            spec,
            cluster,
            design,
            data,
            options,
            solution,
            discounts,
        )

    fit = solved(X)
    if not _may_be_misscaled(fit) or (discounts := tail_discounts(X)).min() == 1:
        return fit
    # The farthest rows would swamp the sums' digits, so try them nearer. If they are
    # fitted exactly there, they also are where they stand, and the two fits agree.
    nearer, moved = pulled_in(X, y * (1.0 - y) == 0)
    if moved.any():
        trial = solved(nearer, tail_discounts(nearer))
        if (trial.linear_predictor() * (2.0 * y - 1.0))[moved].min() > _EXACT_LOGITS:
            return trial
    return solved(X, discounts)


def _may_be_misscaled(fit: Fit) -> bool:
    """Tell whether far values could be making terms look separated, or aliased.

    They set their columns' scales, yet once fitted exactly they hold no information.
    """
    problem, solution = fit.design.problem, fit.solution
    variances = solution.covariance_root[0, : problem.n_terms] ** 2
    is_firm = solution.converged[0] and variances.sum() * problem.ridge < _RIDGE_SHARE
    return not is_firm or bool(fit.design.terms.aliased.any())


def _restart(fit: Fit, design: Design, discounts: Array) -> Start:
    """Return the starting values that the discounted rows give.

    Those may put far rows on the wrong side. So the earlier fit's coefficients are kept
    if their logistic loss on all the rows is lower.
    """
    rows = design.problem.rows
    discounted = replace(rows, weights=rows.weights * discounts[:, None, None])
    start = cold_start(replace(design.problem, rows=discounted))
    coefficients = start.position.params[0, : len(rows.features)]
    earlier = design.terms.from_terms @ fit.design.estimates(fit.solution).params[0]

    def loss(values: Array) -> float:
        predictor = values @ rows.features
        return rows.weights.ravel() @ (
            np.logaddexp(0.0, predictor) - rows.y.ravel() * predictor
        )

    if loss(earlier) < loss(coefficients):
        coefficients[:] = earlier
    return start


def _clusters(design: Design, cluster: CodedFactor | None) -> Clusters:
    n_rows = design.problem.rows.n_nodes
    rows = cluster.grouping if cluster else Grouping(np.arange(n_rows), n_rows)
    copies = np.ones((rows.n_groups, 1, 1))
    return Clusters.of(design.problem, rows, copies, not cluster)
