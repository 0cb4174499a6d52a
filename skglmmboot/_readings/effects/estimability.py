"""Estimability of means, differences and slopes that are sums over rows.

A linear function x'β is estimable if x is orthogonal to every direction in β that the
data leave undetermined: aliased, separated, or lost by a refit. Otherwise x is said to
lean on that direction. Each row's x is tested alone, so that failures cannot cancel.

A separated row's mean lies at 0 or 1, and has no gradient. A sum may include such rows
if they stay at their bound, and if it has other rows too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skglmmboot._model.prediction.new_rows import NewRows
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.blanks import Flaw, lacks_estimate, thinned
from skglmmboot._typing import Array

# A row that leans on a separated direction is at a bound beyond this logit, where its
# mean is within 0.001 of it.
_SATURATED = 7.0
# An interval that misses this share of a mean's rows still covers about 94%.
MOST_LOST_ROWS = 0.1
# Numbers checked at once (8 MB); a round value.
_CHUNK_NUMBERS = 1_000_000


class Contribution(NamedTuple):
    """Some rows' part in one quantity: a mean, a difference of two, or a slope."""

    base: Array  # the rows' features as they are
    cells: Sequence[Array]  # the features at which the mean or means are taken
    tangent: Array | None = None  # for a slope, the features' derivative

    def take(self, rows: slice | Array) -> "Contribution":
        tangent = None if self.tangent is None else self.tangent[rows]
        return Contribution(
            self.base[rows], [cell[rows] for cell in self.cells], tangent
        )

    @property
    def change(self) -> Array | None:
        return self.cells[1] - self.cells[0] if self.cells[1:] else self.tangent


class RowEstimability:
    """Tests rows against the aliased, the separated and the lost directions."""

    def __init__(self, analysis: Analysis) -> None:
        self._model, self.rule = analysis.model, analysis.estimability
        inference = analysis.inference
        lost = inference.lost_directions(self.rule) if inference else None
        self.refit_gaps = lost if lost and lost.directions.size else None
        self.has_gaps = bool(len(self.rule.aliased) or len(self.rule.separated))
        is_binary = self._model.is_binary[: len(self._model.coef)]
        # Redundant columns that are plain numbers may move apart; dummies may not.
        self._is_free = self.rule.is_redundant & (not analysis.transform)
        on_features = self.rule.aliased[:, analysis.terms.features]
        self._is_free &= ~on_features[:, is_binary].any(axis=1)
        self._is_free |= not self.rule.is_exact

    def _leans(
        self, features: Array, directions: Array, is_change: bool = False
    ) -> Array:
        """Tell which rows are not orthogonal to the directions, or to each set."""
        rows = self._gradients(features, is_change)
        # The tolerance uses a sample's median length, as every row's would be slow.
        varied = rows[rows.any(axis=1)] if is_change else rows
        lengths = self.rule.lengths(varied[:: len(varied) // 16 + 1])
        return self.rule.leans(
            rows, directions, float(np.median(lengths)) if len(lengths) else 0.0
        )

    def _gradients(self, features: Array, is_change: bool = False) -> Array:
        """Return ∂logit/∂β, as (rows, terms). A change has 0 for the intercept."""
        first = np.full(
            (len(features), int(self._model.terms.has_intercept)), 1.0 - is_change
        )
        return np.hstack([first, features[:, : len(self._model.coef)]])

    def _sides(self, features: Array, offset: Array) -> Array:
        """Return the bound at which each row's logit lies, -1 or 1; or else 0."""
        rows = NewRows(features, [], offset, self._model.has_offset_feature)
        logits = rows.fixed_logits(self._model)
        return np.sign(logits) * (np.abs(logits) > _SATURATED)

    def flaws(self, case: Contribution, offset: Array) -> tuple[Array, Array]:
        """Return each row's flaws, and whether it is separated and stays at a bound."""
        rule = self.rule
        flaws = np.zeros(len(offset), dtype=int)
        is_settled = np.zeros(len(offset), dtype=bool)
        moved = [(cell, False) for cell in case.cells]
        moved += [] if case.tangent is None else [(case.tangent, True)]
        if len(rule.aliased):
            at_base = self._leans(case.base, rule.aliased[:, None]) & rule.is_exact
            for features, is_change in moved:
                change = features if is_change else features - case.base
                is_moved = self._gradients(change, True)[:, rule.dropped] != 0
                leaning = self._leans(features, rule.aliased[:, None], is_change)
                counts = ~self._is_free | at_base | is_moved
                flaws |= Flaw.ALIASED * (leaning & counts).any(axis=1)
                flaws |= Flaw.REDUCED * (leaning & rule.is_exact).any(axis=1)
        if len(rule.separated):
            sides = self._sides(case.base, offset) * self._leans(
                case.base, rule.separated
            )
            is_settled[:] = True
            leans_anywhere = np.zeros(len(offset), dtype=bool)
            for features, is_change in moved:
                leaning = self._leans(features, rule.separated, is_change)
                stays = (sides != 0) & (
                    is_change | (sides == self._sides(features, offset))
                )
                flaws |= Flaw.SEPARATED * (leaning & ~stays)
                is_settled &= leaning | is_change
                leans_anywhere |= leaning
            # A difference is not estimable if a row is at a bound on only one side.
            flaws |= Flaw.SEPARATED * (leans_anywhere & ~is_settled)
        return flaws, is_settled

    def flaws_alone(self, case: Contribution, offset: Array) -> Array:
        """Return each row's flaws when it is reported alone, and not in a sum."""
        flaws, is_settled = self.flaws(case, offset)
        return flaws | Flaw.SEPARATED * is_settled

    def lost(self, case: Contribution) -> tuple[Array, Array]:
        """Test the rows against each set of directions that refits lost.

        Return two (rows, sets) masks: whether the edit or the effect moves a row along
        the set, and, for a mean alone, whether the row leans on it. Separated rows are
        left to ``flaws``.
        """
        assert self.refit_gaps
        directions, separated = self.refit_gaps.directions, self.rule.separated
        on_separated = [self._leans(cell, separated) for cell in case.cells]
        counts = ~np.all(on_separated, axis=0)[:, None]
        on_lost = [self._leans(cell, directions) for cell in case.cells]
        on = np.any(on_lost, axis=0) & counts
        along = on & ~self._leans(case.base, directions)
        if (change := case.change) is None:
            return along, on
        along = along | (self._leans(change, directions, True) & counts)
        return along, np.zeros_like(on)

    def without_lost(self, values: Array, case: Contribution) -> Array:
        """Set the (rows, draws) values to NaN where a draw cannot estimate a row."""
        if not self.refit_gaps:
            return values
        return self.refit_gaps.blanked(values, np.logical_or(*self.lost(case)))

    def sketch(self, features: Array, shares: Array) -> Array:
        """Return Σ_i s_i (1.5 + cos i) x_i over the rows that are not separated.

        Here s is a row's share and x its gradient. The irregular weights act as a
        random projection: barring coincidence, a contrast of such sums is 0 only if it
        is 0 in every row.
        """
        weights = shares * (1.5 + np.cos(np.arange(len(shares))))
        if len(self.rule.separated):
            weights *= ~self._leans(features, self.rule.separated)
        return weights @ self._gradients(features)


class EstimabilityTally:
    """Accumulates the estimability of weighted averages, over chunks of rows."""

    def __init__(self, checker: RowEstimability, n_quantities: int) -> None:
        self.checker = checker
        self._flaws = np.zeros(n_quantities, dtype=int)
        # Whether any row that the quantity depends on is separated, and any is not.
        self._has_settled, self._has_others = np.zeros((2, n_quantities), dtype=bool)
        # Per set of lost directions: whether any row moves along it, and the share of
        # the rows that lie on it.
        n_sets = len(checker.refit_gaps.directions) if checker.refit_gaps else 0
        self.moves_along = np.zeros((n_quantities, n_sets), dtype=bool)
        self.shares_on = np.zeros((n_quantities, n_sets))

    def take(self, quantities: Array) -> "EstimabilityTally":
        tally = EstimabilityTally(self.checker, 0)
        arrays = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        vars(tally).update({name: array[quantities] for name, array in arrays.items()})
        return tally

    def add(
        self, quantity: int, case: Contribution, offset: Array, shares: Array
    ) -> None:
        """Record some rows' part in one quantity. Rows with no share are skipped."""
        checker = self.checker
        if not (checker.has_gaps or checker.refit_gaps):
            return
        counted = np.flatnonzero(shares)
        width = self.shares_on.shape[1] + case.base.shape[1] + 1
        size = max(1, _CHUNK_NUMBERS // width)
        for start in range(0, len(counted), size):
            rows = counted[start : start + size]
            part = case.take(rows)
            flaws, is_settled = checker.flaws(part, offset[rows])
            self._flaws[quantity] |= np.bitwise_or.reduce(flaws)
            if (change := part.change) is not None:
                is_settled = is_settled[change.any(axis=1)]
            self._has_settled[quantity] |= is_settled.any()
            self._has_others[quantity] |= not is_settled.all()
            if checker.refit_gaps:
                along, on = checker.lost(part)
                self.moves_along[quantity] |= along.any(axis=0)
                self.shares_on[quantity] += shares[rows] @ on

    @property
    def estimate_flaws(self) -> Array:
        """Each quantity's flaws in the fit itself."""
        return self._flaws | Flaw.SEPARATED * (self._has_settled & ~self._has_others)

    def blanked(self, sums: Array) -> tuple[Array, Array]:
        """Blank what ``weighted_sums`` cannot estimate, and return the flaws too."""
        flaws = self.estimate_flaws
        is_lost = self.moves_along | (self.shares_on > MOST_LOST_ROWS)
        if refit_gaps := self.checker.refit_gaps:
            flaws = flaws | thinned(refit_gaps.by_draw(is_lost))
            sums[:, 1:] = refit_gaps.blanked(sums[:, 1:], is_lost)
        sums[lacks_estimate(flaws)] = np.nan
        return sums, flaws
