"""The fast path: a block of resamples is one batch for the solver."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skglmmboot._design.design import Design, Estimates
from skglmmboot._inference.refits import lost_directions, replicates
from skglmmboot._inference.refits.lost_terms import AliasCheck, ConstantCheck
from skglmmboot._inference.refits.plan import ROWS, Scheme
from skglmmboot._inference.refits.replicates import CovarianceKeeper, Replicates
from skglmmboot._inference.refits.sizing import block_and_task_sizes
from skglmmboot._solver.algebra.copies import Copier
from skglmmboot._solver.objective.sandwich import Clusters
from skglmmboot._solver.search.newton import Options, Solution, solve
from skglmmboot._solver.search.separation import OwnStarts
from skglmmboot._solver.search.start import Start
from skglmmboot._solver.sums.compression import Compression
from skglmmboot._solver.sums.kernel import Kernel
from skglmmboot._solver.sums.problem import Batch, Problem
from skglmmboot._solver.sums.twins import Twins
from skglmmboot._typing import Array

# The first resamples come in smaller blocks, so that a short run wastes less of one.
_SHORT_RUN, _SHORT_BLOCK = 1000, 200
# A refit's last Newton step may be this many times longer than a fit's, up to this
# many standard errors. It is still taken, so only the errors are off, by far less.
# docs/intervals.md gives the accuracy that results.
_SLACK, _REFIT_TOL = 500.0, 5e-3
# This many refits are tried for lost directions. A loss in 14% of all refits shows in
# them 95% of the time.
_TRIAL_SIZE = 20


class BatchedJob:
    """Refits our own model on many resamples at once, given as counts of copies.

    Identical levels (twins) are merged, and rows compressed into cells, where that
    pays. ``clusters`` gives each scheme's factor for robust errors, or is None.
    """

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
        self._design = design
        self._start = start
        self._estimate = estimate
        self._options = options._replace(tol=tol)
        self._schemes = schemes
        self._clusters = clusters
        self._penalised_check = penalised_check
        self._keeper = keeper
        self._drawn = [scheme.drawn for scheme in schemes]
        self._plain = design.problem
        self._kinds = None
        groupings = [grouping for drawn in self._drawn for grouping in drawn]
        may_merge = len(groupings) == 1 and not penalised_check
        if may_merge and (twins := Twins.find(design.problem, groupings[0])):
            self._plain = twins.problem
            self._kinds = twins.kinds
            self._start = start.on_effects(twins.effects)
            groupings = [twins.drawn]
            self._drawn = [groupings]
        self._drawn_rows = self._drawn
        self._own_starts = OwnStarts.find(self._plain, self._start)
        if not any(map(self._may_lose_directions, range(len(schemes)))):
            self._own_starts = None

        cells = Compression.find(self._plain, groupings, max_numbers // 2)
        by_rows = ROWS in (clusters or ())
        self._block_size, self.task_size = block_and_task_sizes(
            self._plain, cells, by_rows, options.max_elements, max_numbers
        )
        problem: Problem[Kernel] = self._plain
        if cells:
            problem = cells.compressed(self._block_size)
            self._drawn = [list(map(cells.on_nodes, drawn)) for drawn in self._drawn]
        self._problem = problem
        self._copiers = [
            Copier(problem.structure, drawn, problem.rows.n_nodes)
            for drawn in self._drawn
        ]

    def _may_lose_directions(self, scheme: int) -> bool:
        """Tell whether any of a few trial resamples, of a fixed seed, loses one."""
        if not self._own_starts:
            return False
        trial = range(min(_TRIAL_SIZE, self._schemes[scheme].n_refits))
        copies = self._row_copies(scheme, self._counts(scheme, 0, trial))
        return self._own_starts.has_flat(copies)

    def _counts(self, scheme: int, seed: int, block: range) -> list[Array]:
        counts = self._schemes[scheme].counts(seed, block.start, block.stop)
        return [self._merged(count) for count in counts]

    def _merged(self, counts: Array) -> Array:
        """Add up the counts of identical levels, if those were merged."""
        return self._kinds.sum(counts[:, None] * 1.0)[:, 0] if self._kinds else counts

    def _row_copies(self, scheme: int, counts: list[Array]) -> Array:
        """Return each row's number of copies, as (resamples, rows)."""
        pairs = zip(counts, self._drawn_rows[scheme], strict=True)
        return np.prod([count.T[:, drawn.index] for count, drawn in pairs], axis=0)

    def block_of(self, resample: int) -> range:
        size = self._block_size
        if resample < _SHORT_RUN:
            size = min(size, _SHORT_BLOCK)
        start = resample - resample % size
        return range(start, min(start + size, self._schemes[0].n_refits))

    def run(self, scheme: int, seed: int, block: range) -> Replicates:
        """Solve one block of a scheme's resamples, and mark each one's lost terms."""
        problem = self._problem
        copier = self._copiers[scheme]
        counts = self._counts(scheme, seed, block)
        start = self._start
        drawn = self._schemes[scheme].drawn
        whole = [self._merged(np.ones((g.n_groups, 1), dtype=int)) for g in drawn]
        batch = Batch.of(problem, copier.copies(counts))
        failed = ~_can_be_fitted(batch)
        if failed.any():
            # Such a resample has no optimum, so the whole data stand in for it.
            counts = [
                np.where(failed, *pair) for pair in zip(whole, counts, strict=True)
            ]
            batch = Batch.of(problem, copier.copies(counts))
        clusters = None
        if self._clusters:
            factor = self._clusters[scheme]
            position = self._schemes[scheme].plan.schemes[scheme].index(factor)
            grouping = self._drawn[scheme][position]
            copies = copier.copies_of(grouping, counts)
            clusters = Clusters.of(problem, grouping, copies, factor == ROWS)
        if self._own_starts:
            copies = self._row_copies(scheme, counts)
            once = self._row_copies(scheme, whole)
            start = self._own_starts.starts(copies, once[0])
        solution = solve(batch, start, self._options, clusters)
        estimates = self._design.estimates(solution)
        causes, n_lost = self._lost_terms(scheme, counts, estimates.unidentified)
        if problem.dispersion is None and not problem.is_binary and n_lost.any():
            # A vanished term takes no degree of freedom from the dispersion.
            members = np.flatnonzero(n_lost)
            again = solve(
                replace(batch, rank=batch.rank - n_lost).take(members),
                start.take(members),
                self._options,
                clusters and clusters.take(members),
            )
            solution = solution.updated(members, again)
            estimates = self._design.estimates(solution)

        estimable_parts = self._estimable_parts(solution, estimates, causes)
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
            estimable_parts,
        ).masked(failed | ~solution.converged)
        if not (keeper := self._keeper):
            return refits
        firm = self._design.firm_covariance(
            solution, keeper.coordinates, bool(clusters)
        )
        return keeper.add(refits, firm, block)

    def _estimable_parts(
        self, solution: Solution, estimates: Estimates, causes: Array
    ) -> Array:
        """Return what each refit could estimate, as ``lost_directions`` lays it out."""
        terms = self._design.terms
        is_lost = (causes > 0) & ~terms.aliased
        estimable_parts = lost_directions.from_terms(
            estimates.params, terms.to_terms @ self._estimate, is_lost
        )
        # Under a penalty nothing is flat, and only whole terms vanish.
        is_flat = estimates.unidentified.any(axis=1)
        if is_flat.any() and not self._penalised_check:
            flat_refits = Solution(*(values[is_flat] for values in solution))
            params = flat_refits.params[:, : len(self._estimate)]
            flat = self._design.flat_directions(flat_refits)
            estimable_parts[is_flat] = (
                lost_directions.from_directions(params, self._estimate, flat)
                @ terms.to_terms.T
            )
        return estimable_parts

    def _lost_terms(
        self, scheme: int, counts: list[Array], unidentified: Array
    ) -> tuple[Array, Array]:
        """Return each term's cause of loss, and the rank that each resample lost.

        An unidentified term has vanished if the resample's features alias it, and has
        separated otherwise.
        """
        rows = self._plain.rows
        causes = np.where(unidentified, replicates.SEPARATED, 0)
        penalised = self._penalised_check
        n_lost = np.zeros(len(causes))
        check = penalised or AliasCheck(rows.features, self._design.terms.to_terms)
        suspects = np.flatnonzero(unidentified.any(axis=1) | bool(penalised))
        step = max(1, self._options.max_elements // rows.n_nodes)
        for first in range(0, len(suspects), step):
            members = suspects[first : first + step]
            copies = self._row_copies(scheme, [count[:, members] for count in counts])
            weights = rows.weights[:, 0] * copies.T
            vanished, n_lost[members] = check(weights)
            causes[members] = np.where(vanished, replicates.VANISHED, causes[members])
        causes[:, self._design.terms.aliased] = replicates.VANISHED
        return causes, n_lost


def _can_be_fitted(batch: Batch) -> Array:
    """Tell which members the regressor's own ``fit`` would accept."""
    problem = batch.problem
    nodes = batch.copies.nodes
    constants = problem.rows.constants
    outcomes = np.array([constants.successes[:, 0, 0], constants.failures[:, 0, 0]])
    valid = (batch.n_rows >= 2) & (outcomes @ nodes[:, 0] > 0).all(axis=0)
    for index, factor in enumerate(problem.structure.factors):
        present = factor.grouping.sum(nodes) > 0
        valid &= (batch.copies.levels[index] * present).sum(axis=0)[0] >= 2
    return valid
