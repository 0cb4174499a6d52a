"""The meat of the cluster-robust covariance."""

from dataclasses import dataclass

import numpy as np

from skglmmboot._solver.algebra.operators import Grouping, cross_products
from skglmmboot._solver.objective.hessian import Hessian
from skglmmboot._solver.objective.laplace import Point
from skglmmboot._solver.sums.kernel import Kernel
from skglmmboot._solver.sums.problem import Problem
from skglmmboot._solver.sums.rows import Rows
from skglmmboot._typing import Array


@dataclass(frozen=True)
class Clusters:
    """Sets of rows that count as independent."""

    rows: Grouping
    parents: list[Grouping | None]  # per factor: each level's cluster, if nested
    copies: Array  # (clusters, 1, members)

    @classmethod
    def of(
        cls, problem: Problem[Kernel], rows: Grouping, copies: Array, single_rows: bool
    ) -> "Clusters":
        factors = problem.structure.factors
        if single_rows and not factors and problem.dispersion is not None:
            assert isinstance(problem.rows, Rows)  # cells need a factor
            # Under a fixed dispersion a weight counts independent rows.
            copies = copies * problem.rows.weights
        parents = [factor.grouping.parent_in(rows) for factor in factors]
        return cls(rows, parents, copies)

    def take(self, members: Array) -> "Clusters":
        return Clusters(self.rows, self.parents, self.copies.take(members, axis=-1))


def score_covariance(point: Point, second: Hessian, clusters: Clusters) -> Array:
    """Return the sandwich's meat, Σ s s' over the clusters' centred scores s.

    It estimates the covariance of the objective's gradient, as (members, params,
    params). The gradient is a sum over rows and levels. Those inside a cluster make up
    its score, which is exact when every factor is nested in the clusters. A factor that
    spans clusters adds its model-based share instead.
    """
    problem = point.batch.problem
    n_terms, prior = problem.n_terms, point.batch.copies.prior
    scores = second.row_scores
    assert scores is not None
    meat = np.zeros(second.matrix.shape)
    segments, parents = problem.structure.layout.segments, clusters.parents
    in_roots = point.determinant.in_roots
    for segment, parent, in_root in zip(segments, parents, in_roots, strict=True):
        slopes = second.mode_slopes[segment.effects]
        weighted = prior[segment.effects] * slopes
        if parent is None:
            share = cross_products(weighted[:, :n_terms], slopes[:, :n_terms])
            meat[:, :n_terms, :n_terms] += share
            continue
        if point.quadrature:  # whose scores are whole already
            continue
        weighted *= point.modes.u[segment.effects]
        by_level = weighted.reshape(segment.width, -1, *slopes.shape[1:]).sum(axis=0)
        direct = segment.collect(in_root[:, :, :, 0])
        by_level[:, n_terms:][:, segment.theta] += 0.5 * direct.swapaxes(0, 1)
        scores += parent.sum(by_level)
    mean = scores.sum(axis=0) / clusters.copies.sum(axis=0)
    scores -= mean * clusters.copies
    scores /= np.sqrt(np.where(clusters.copies > 0, clusters.copies, 1.0))
    return meat + cross_products(scores, scores)
