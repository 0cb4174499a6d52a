"""The fast path: a block of resamples is one batch for the solver."""

import numpy as np

from skglmmboot._bootstrap import replicates
from skglmmboot._bootstrap.plan import ROWS, Plan
from skglmmboot._bootstrap.replicates import AliasCheck, ConstantCheck, Replicates
from skglmmboot._design.design import Design
from skglmmboot._laplace.copies import Copier
from skglmmboot._laplace.newton import Options, Start, solve
from skglmmboot._laplace.problem import Batch
from skglmmboot._laplace.sandwich import Clusters
from skglmmboot._typing import Array

_MAX_BLOCK = 128
# About a quarter of a second of work.
_ELEMENTS_PER_TASK = 1_000_000


class BatchedJob:
    """``clusters`` gives each scheme's factor for robust errors, or is None."""

    def __init__(
        self,
        design: Design,
        start: Start,
        options: Options,
        plan: Plan,
        clusters: list[int] | None,
        penalised_check: ConstantCheck | None,
    ) -> None:
        self._design, self._start, self._options = design, start, options
        self._plan, self._clusters = plan, clusters
        self._penalised_check = penalised_check
        problem, n_rows = design.problem, len(plan.rows)
        self._samplers = [plan.sampler(scheme) for scheme in range(len(plan.schemes))]
        self._copiers = [
            Copier(problem.structure, sampler.drawn, n_rows)
            for sampler in self._samplers
        ]
        n_scores = n_rows if clusters and ROWS in clusters else 0
        per_param = problem.structure.layout.n_effects + problem.n_params + n_scores
        size = max(n_rows, problem.structure.n_stored, per_param * problem.n_params // 4)
        self.block_size = int(np.clip(options.max_elements // size, 1, _MAX_BLOCK))
        self.blocks_per_task = max(1, _ELEMENTS_PER_TASK // (size * self.block_size))

    def run(self, scheme: int, seed: int, block: int) -> Replicates:
        design, problem = self._design, self._design.problem
        sampler, first = self._samplers[scheme], block * self.block_size
        counts = sampler.counts(seed, first, first + self.block_size)
        batch = Batch.of(problem, self._copiers[scheme].copies(counts))
        failed = ~_can_be_fitted(batch)
        if failed.any():
            # The data stand in, since an empty member has no optimum to find.
            counts = [np.where(failed, 1, count) for count in counts]
            batch = Batch.of(problem, self._copiers[scheme].copies(counts))
        clusters = None
        if self._clusters:
            factor = self._clusters[scheme]
            slot = self._plan.schemes[scheme].index(factor)
            copies = counts[slot][:, None].astype(float)
            clusters = Clusters.of(problem, sampler.drawn[slot], copies, factor == ROWS)
        solution = solve(batch, self._start, self._options, clusters)
        estimates = design.estimates(solution)

        causes = np.where(estimates.unidentified, replicates.SEPARATED, 0)
        weights = batch.weights[:, 0]
        if self._penalised_check:
            causes[self._penalised_check(weights)] = replicates.VANISHED
        elif (suspect := causes.any(axis=1)).any():
            aliased = AliasCheck(problem.features, design.to_terms)(weights[:, suspect])
            causes[suspect] = np.where(aliased, replicates.VANISHED, causes[suspect])
        causes[:, design.aliased] = replicates.VANISHED
        causes[~solution.converged] = replicates.NOT_CONVERGED
        causes[failed] = replicates.FAILED
        if clusters:
            variances = estimates.robust_variances
        else:
            variances = estimates.covariance.diagonal(axis1=1, axis2=2)
        return replicates.record(
            estimates.params,
            np.sqrt(variances),
            causes,
            solution.dispersion,
            estimates.random_covariances,
        )


def _can_be_fitted(batch: Batch) -> Array:
    """Tell which members the regressor's own ``fit`` would accept."""
    problem, rows = batch.problem, batch.copies.rows
    y = problem.y.ravel()
    valid = (batch.n_rows >= 2) & (np.array([y, 1.0 - y]) @ rows[:, 0] > 0).all(axis=0)
    for factor, copies in zip(problem.structure.factors, batch.copies.levels, strict=True):
        present = factor.grouping.sum(rows) > 0
        valid &= (copies * present).sum(axis=0)[0] >= 2
    return valid
