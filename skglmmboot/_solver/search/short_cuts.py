"""The cheapest sums and Hessians that are good enough for each round of a search."""

import numpy as np

from skglmmboot._solver.objective import by_level, secant
from skglmmboot._solver.objective.hessian import hessian
from skglmmboot._solver.objective.laplace import Point
from skglmmboot._solver.objective.sandwich import Clusters
from skglmmboot._solver.search.spectrum import Spectrum
from skglmmboot._solver.search.start import Start
from skglmmboot._solver.sums.problem import Batch
from skglmmboot._typing import Array

_ROUGH_ROUNDS = 4  # fewer than make a member stall
# From this tolerance on, the standard errors too may be off by a thousandth.
_LOOSE_TOL = 1e-3
# Single precision's error in a step, in standard errors, per root of the information.
_SINGLE_ERROR = 3e-5
# With a rough Hessian and more entries of theta than this, the tolerance widens by the
# square root of their ratio, up to the next factor.
_FEW_ROOTS = 5
_MOST_SLACK = 2.0


class ShortCuts:
    """Chooses the approximations of a refit; the fit to the data themselves uses none.

    Robust standard errors magnify an error in the Hessian, so they get an exact one.
    """

    def __init__(
        self, batch: Batch, start: Start, tol: float, max_elements: int, is_robust: bool
    ) -> None:
        is_refit = start.preconditioner is not None
        self._max_elements, self._is_refit = max_elements, is_refit
        self._n_points = start.n_points if tol >= _LOOSE_TOL else None
        is_loose = is_refit and not is_robust and tol >= _LOOSE_TOL
        may_be_rough = is_loose and secant.is_cheaper(batch)
        self._shortfall = start.shortfall if may_be_rough else None
        # A step spread over many roots moves each, and so the standard errors, less.
        spread = np.sqrt(batch.problem.structure.layout.n_theta / _FEW_ROOTS)
        self.slack = np.clip(spread, 1.0, _MOST_SLACK) if self.is_rough(0) else 1.0
        self._always_by_level = is_refit and by_level.is_exact(batch.problem)
        self._by_level_error = start.by_level_error if is_loose else None

    def first_steps(self, batch: Batch, last_step: float) -> Batch:
        """Coarsen the batch for a first round, whose steps are far above its errors."""
        error = _SINGLE_ERROR * np.sqrt(batch.problem.information)
        if self._is_refit and last_step > error:
            batch = batch.roughened()
        return batch.with_points(self._n_points) if self._n_points else batch

    def is_rough(self, n_rounds: int) -> bool:
        return self._shortfall is not None and n_rounds < _ROUGH_ROUNDS

    def spectrum(
        self, point: Point, n_rounds: int, tol: Array, clusters: Clusters | None
    ) -> Spectrum:
        """Form this round's Hessian, as cheaply as is allowed, and decompose it.

        ``tol`` is each member's; 0 for one that cannot end in this round.
        """
        if self.is_rough(n_rounds) and (rough := self._rough(point, tol[0])):
            return rough
        error = None if n_rounds else self._by_level_error
        rows = clusters.rows if clusters else None
        second = hessian(
            point,
            self._max_elements,
            rows,
            by_level=self._always_by_level or bool(error),
        )
        if error and second.approximate is not None:
            second = second._replace(approximate=error * second.approximate)
        return Spectrum(point, second, rests=self._is_refit)

    def _rough(self, point: Point, tol: float) -> Spectrum | None:
        """Use a rough Hessian, corrected at the optimum; None asks for an exact one."""
        if (shortfall := self._shortfall) is None or not np.isfinite(point.value).all():
            return None
        first = secant.rough_hessian(point, self._max_elements, shortfall)
        rough = Spectrum(point, first)
        if rough.distance[0] >= tol:
            return rough
        if rough.flat.any() or not rough.is_minimum(tol)[0]:
            return None
        second = secant.corrected(point, first, rough.root[0], shortfall)
        if second is first:
            return rough
        return Spectrum(point, second) if second else None
