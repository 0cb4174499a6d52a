"""The fast path: a block of resamples is one batch for the solver."""

from collections.abc import Sequence

import numpy as np

from skglmmboot._design.design import Design, Estimates
from skglmmboot._inference.refits import losses, replicates
from skglmmboot._inference.refits.lost_terms import AliasCheck, ConstantCheck
from skglmmboot._inference.refits.plan import ROWS, Scheme
from skglmmboot._inference.refits.replicates import CovarianceKeeper, Replicates
from skglmmboot._solver.algebra.copies import Copier
from skglmmboot._solver.objective.sandwich import Clusters
from skglmmboot._solver.search.newton import Options, Solution, solve
from skglmmboot._solver.search.start import Start
from skglmmboot._solver.sums.compression import Compression
from skglmmboot._solver.sums.kernel import Kernel
from skglmmboot._solver.sums.problem import Batch, Problem
from skglmmboot._typing import Array

# Each divides the usual numbers of resamples plus one, so little of a block is wasted.
_BLOCK_SIZES = (1000, 500, 200, 100, 50, 40, 25, 20, 10, 8, 5, 4, 2, 1)
# The first resamples come in smaller blocks, which keeps short runs short.
_SHORT_RUN, _SHORT_BLOCK = 1000, 200
# Shorter loops over the members cost more than leaving the cache does. A large
# problem gets this many if its arrays, this many at once, fit in memory.
_LEAST_BLOCK, _LIVE_ARRAYS = 10, 48
_LEAST_QUADRATURE_BLOCK = 50
# A refit's last Newton step may be this many times longer than a fit's, up to this
# many standard errors. It is still taken, so only the errors are off, by far less.
_SLACK, _REFIT_TOL = 500.0, 5e-3
# About a quarter of a second of work.
_ELEMENTS_PER_TASK = 1_500_000


class BatchedJob:
    """``clusters`` gives each scheme's factor for robust errors, or is None."""

    def __init__(
        self,
        design: Design,
        start: Start,
        estimate: Array,
        options: Options,
        schemes: Sequence[Scheme],
        clusters: list[int] | None,
        penalised_check: ConstantCheck | None,
        max_numbers: int,
        keeper: CovarianceKeeper | None,
    ) -> None:
        tol = min(_SLACK * options.tol, max(options.tol, _REFIT_TOL))
        self._design, self._start, self._estimate = design, start, estimate
        self._options = options._replace(tol=tol)
        self._schemes, self._clusters = schemes, clusters
        self._penalised_check, self._keeper = penalised_check, keeper
        self._drawn = [scheme.drawn for scheme in schemes]
        problem: Problem[Kernel] = design.problem
        n_rows = problem.rows.n_nodes
        everything = [grouping for drawn in self._drawn for grouping in drawn]
        cells = Compression.find(design.problem, everything, max_numbers // 2)

        n_scores = n_rows if clusters and ROWS in clusters else 0
        per_param = problem.structure.layout.n_effects + problem.n_params + n_scores
        abscissa_size = max(
            n_rows, problem.structure.layout.n_effects * problem.n_params
        )
        size = max(
            cells.field_size if cells else 2 * n_rows,
            problem.structure.n_stored,
            (problem.n_quadrature > 1) * problem.n_quadrature * abscissa_size // 2,
            per_param * problem.n_params // 4,
        )
        most = options.max_elements // size
        if size > problem.structure.n_crossed_stored:
            least = _LEAST_BLOCK
            if problem.n_quadrature > 1 and most >= 4:
                least = _LEAST_QUADRATURE_BLOCK  # abscissas broadcast over the members
            most = max(most, min(least, max_numbers // (_LIVE_ARRAYS * size)))
        most = 1 if problem.structure.prefers_one_member else most
        self._block_size = next((b for b in _BLOCK_SIZES if b <= most), 1)
        self.task_size = max(1, _ELEMENTS_PER_TASK // max(size, n_rows // 2))
        if cells:
            problem = cells.compressed(self._block_size)
            self._drawn = [list(map(cells.on_nodes, drawn)) for drawn in self._drawn]
        self._problem = problem
        self._copiers = [
            Copier(problem.structure, drawn, problem.rows.n_nodes)
            for drawn in self._drawn
        ]

    def block_of(self, resample: int) -> range:
        size = self._block_size
        if resample < _SHORT_RUN:
            size = min(size, _SHORT_BLOCK)
        start = resample - resample % size
        return range(start, min(start + size, self._schemes[0].n_refits))

    def run(self, scheme: int, seed: int, block: range) -> Replicates:
        problem, copier = self._problem, self._copiers[scheme]
        counts = self._schemes[scheme].counts(seed, block.start, block.stop)
        batch = Batch.of(problem, copier.copies(counts))
        failed = ~_can_be_fitted(batch)
        if failed.any():
            # The data stand in, since an empty member has no optimum to find.
            counts = [np.where(failed, 1, count) for count in counts]
            batch = Batch.of(problem, copier.copies(counts))
        clusters = None
        if self._clusters:
            factor = self._clusters[scheme]
            grouping = self._drawn[scheme][
                self._schemes[scheme].plan.schemes[scheme].index(factor)
            ]
            copies = copier.copies_of(grouping, counts)
            clusters = Clusters.of(problem, grouping, copies, factor == ROWS)
        solution = solve(batch, self._start, self._options, clusters)
        estimates = self._design.estimates(solution)

        causes = self._lost_terms(scheme, counts, estimates.unidentified)
        remains = self._remains(solution, estimates, causes)
        causes[~solution.converged] = replicates.NOT_CONVERGED
        causes[failed] = replicates.FAILED
        covariance = estimates.robust_covariance if clusters else estimates.covariance
        errors = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
        refits = Replicates(
            estimates.params,
            errors,
            causes,
            solution.dispersion,
            estimates.random_covariances,
            remains,
        ).masked()
        if not (keeper := self._keeper):
            return refits
        firm = self._design.firm_covariance(
            solution, keeper.coordinates, bool(clusters)
        )
        return keeper.add(refits, firm, block)

    def _remains(
        self, solution: Solution, estimates: Estimates, causes: Array
    ) -> Array:
        terms = self._design.terms
        is_lost = (causes > 0) & ~terms.aliased
        remains = losses.from_terms(
            estimates.params, terms.to_terms @ self._estimate, is_lost
        )
        # Under a penalty nothing is flat, and only whole terms vanish.
        is_flat = estimates.unidentified.any(axis=1)
        if is_flat.any() and not self._penalised_check:
            own = Solution(*(values[is_flat] for values in solution))
            params, flat = (
                own.params[:, : len(self._estimate)],
                self._design.flat_directions(own),
            )
            remains[is_flat] = (
                losses.from_directions(params, self._estimate, flat) @ terms.to_terms.T
            )
        return remains

    def _lost_terms(
        self, scheme: int, counts: list[Array], unidentified: Array
    ) -> Array:
        """Tell the terms that vanished from those that separated."""
        rows, drawn = self._design.problem.rows, self._schemes[scheme].drawn
        causes = np.where(unidentified, replicates.SEPARATED, 0)
        penalised = self._penalised_check
        check = penalised or AliasCheck(rows.features, self._design.terms.to_terms)
        suspects = np.flatnonzero(unidentified.any(axis=1) | bool(penalised))
        step = max(1, self._options.max_elements // rows.n_nodes)
        for first in range(0, len(suspects), step):
            members, weights = suspects[first : first + step], rows.weights[:, 0]
            for count, grouping in zip(counts, drawn, strict=True):
                weights = weights * count[:, members][grouping.index]
            lost = np.where(check(weights), replicates.VANISHED, causes[members])
            causes[members] = lost
        causes[:, self._design.terms.aliased] = replicates.VANISHED
        return causes


def _can_be_fitted(batch: Batch) -> Array:
    """Tell which members the regressor's own ``fit`` would accept."""
    problem, nodes = batch.problem, batch.copies.nodes
    constants = problem.rows.constants
    outcomes = np.array([constants.successes[:, 0, 0], constants.failures[:, 0, 0]])
    valid = (batch.n_rows >= 2) & (outcomes @ nodes[:, 0] > 0).all(axis=0)
    for index, factor in enumerate(problem.structure.factors):
        present = factor.grouping.sum(nodes) > 0
        valid &= (batch.copies.levels[index] * present).sum(axis=0)[0] >= 2
    return valid
