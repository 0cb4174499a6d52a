"""One fit on all the data: from the user's arguments to the solver and back."""

from dataclasses import dataclass, replace

import numpy as np

from skglmmboot._design.build import ModelSpec, build_design
from skglmmboot._design.dataset import Dataset
from skglmmboot._design.design import Design
from skglmmboot._design.factors import CodedFactor
from skglmmboot._design.limits import max_elements
from skglmmboot._model.settings import Settings, resolve_cluster, resolve_outcome
from skglmmboot._solver.algebra.copies import Copier
from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._solver.objective.hessian import hessian
from skglmmboot._solver.objective.sandwich import Clusters, score_covariance
from skglmmboot._solver.search.newton import Options, Solution, solve
from skglmmboot._solver.search.start import cold_start
from skglmmboot._solver.sums.problem import Batch
from skglmmboot._typing import Array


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

    def with_estimated_dispersion(self) -> "Fit":
        problem = replace(self.design.problem, dispersion=None)
        data = replace(self.data, problem=problem)
        return replace(
            self,
            spec=replace(self.spec, dispersion=None),
            design=replace(self.design, problem=problem),
            data=data,
            solution=solve(data, cold_start(problem), self.options),
        )

    @np.errstate(all="ignore")
    def robust_errors(self, cluster: CodedFactor | None) -> Array:
        """Return the sandwich errors under other clusters, from the same optimum."""
        clusters = _clusters(self.design, cluster)
        point = self.solution.position.evaluate(self.data, np.array([1e-10]))
        second = hessian(point, self.options.max_elements, clusters.rows)
        meat = score_covariance(point, second, clusters)
        estimates = self.design.estimates(self.solution._replace(score_covariance=meat))
        has_none = self.design.terms.aliased | estimates.unidentified[0]
        return np.where(has_none, np.nan, np.sqrt(estimates.robust_variances[0]))


def fit_model(settings: Settings, dataset: Dataset) -> Fit:
    bounds, y = resolve_outcome(settings.bounds, dataset.y)
    spec = settings.resolve(dataset)
    cluster = resolve_cluster(settings.cluster_by, dataset)
    groupings = [factor.grouping for factor in dataset.factors[: len(spec.slopes)]]
    X = dataset.features()
    design = build_design(X, y, dataset.weights, dataset.offset, groupings, spec)
    problem = design.problem
    data = Batch.of(problem, Copier(problem.structure, [], len(y)).copies([]))
    options = Options(settings.tol, settings.max_iter, max_elements())
    solution = solve(data, cold_start(problem), options, _clusters(design, cluster))
    return Fit(dataset, X, bounds, spec, cluster, design, data, options, solution)


def _clusters(design: Design, cluster: CodedFactor | None) -> Clusters:
    n_rows = design.problem.rows.n_nodes
    rows = cluster.grouping if cluster else Grouping(np.arange(n_rows), n_rows)
    copies = np.ones((rows.n_groups, 1, 1))
    return Clusters.of(design.problem, rows, copies, not cluster)
