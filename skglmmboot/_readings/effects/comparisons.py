"""Differences and ratios of cell means, with their intervals and tests.

The (comparisons, draws) array can be huge, so it is formed in chunks.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from skglmmboot._inference.draws import interval_scale
from skglmmboot._inference.inference import Limits
from skglmmboot._input.columns import checks
from skglmmboot._limits import require_memory, require_time
from skglmmboot._messages import listed, warn
from skglmmboot._readings import blanks
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.effects.estimability import MOST_LOST_ROWS, EstimabilityTally
from skglmmboot._readings.effects.families import Columns, ComparisonFamily, read_family
from skglmmboot._readings.multiplicity import (
    adjusted,
    chunks,
    correlation_root,
    joined,
    require_covariance_memory,
)
from skglmmboot._solver.algebra.operators import symmetric_root
from skglmmboot._typing import Array
from skglmmboot.exceptions import NoInteractionWarning

# A row of the table, with its label, takes the room of about this many numbers.
_PER_ROW = 40
# Up to this many comparisons, their covariance (2 MB) is formed and decomposed, at
# cubic cost. Larger families use that of the cells.
_FEW = 500
# Comparisons times draws that would run for minutes; a round value.
_MOST_WORK = 2e9


@dataclass(frozen=True)
class Question:
    """The keywords of ``marginal_means`` that say what to ask of the means."""

    compare: object
    within: object
    ratio: bool | str
    null: float | None
    adjust: str | None

    @property
    def is_of_odds(self) -> bool:
        return isinstance(self.ratio, str) and self.ratio == "odds"

    def check(self) -> None:
        is_valid = self.is_of_odds or isinstance(self.ratio, bool | np.bool_)
        checks.require(is_valid, "ratio", 'True, False or "odds"', self.ratio)
        if self.compare is None and (self.ratio or self.within is not None):
            raise ValueError(
                f"{'ratio' if self.ratio else 'within'} belongs to a comparison. Say "
                'which, as in compare="pairwise" or compare="control".'
            )
        if (null := self.null) is not None:
            checks.require(checks.is_number(null), "null", "a finite number", null)
            checks.require(null > 0 or not self.ratio, "null", "a positive ratio", null)

    def family(
        self, analysis: Analysis, outer: Columns, inner: Columns
    ) -> ComparisonFamily:
        """Return the comparisons asked for, unless they are too many or undefined."""
        n_cells = np.prod([float(len(values)) for _, values in (*outer, *inner)])

        def limit(size: int) -> None:
            subject = f"Comparing {size:,} pairs of means"
            remedy = 'Ask for fewer cells, or use within or compare="control"'
            each = _PER_ROW + 2 * n_cells * (self.adjust == "max-t")
            require_memory(float(size) * each, subject, remedy)
            require_time(float(size) * analysis.n_draws, _MOST_WORK, subject, remedy)

        sign = "/" if self.ratio else "-"
        family = read_family(self.compare, outer, inner, sign, limit)
        if self.ratio and not self.is_of_odds and (lower := analysis.bounds[0]) < 0:
            raise ValueError(
                f"ratio=True needs positive means, but y starts at {lower:g}."
            )
        signs = ((family.weights * side > 0).sum(axis=1) for side in (1, -1))
        if self.ratio and not all(map(np.all, signs)):
            raise ValueError(
                "With ratio=True, each comparison needs positive weights for its "
                "numerator and negative ones for its denominator."
            )
        return family


class CellMeans(NamedTuple):
    """The mean proportion, or effect, in each cell of a grid; and its estimability."""

    sums: Array  # (cells, draws), with the estimate first and nothing blanked
    tally: EstimabilityTally
    sketches: Array  # (cells, terms), as ``RowEstimability.sketch`` gives them
    are_effects: bool = False
    has_levels: bool = False  # whether the cells differ by a grouping factor

    def take(self, cells: Array) -> "CellMeans":
        return self._replace(
            sums=self.sums[cells],
            tally=self.tally.take(cells),
            sketches=self.sketches[cells],
        )

    def by_level(self, sums: Array) -> "CellMeans":
        """Repeat the cells for each level, with these (levels, cells, draws) sums."""
        cells = np.tile(np.arange(sums.shape[1]), len(sums))
        tally, flat = self.tally.take(cells), sums.reshape(len(cells), -1)
        return CellMeans(flat, tally, self.sketches[cells], self.are_effects, True)


@dataclass(frozen=True)
class Comparisons:
    """Contrasts of the cell means m, with a row of weights c for each.

    A difference is c'm. A ratio is inferred on the log scale, as c' log m; with the
    user's own weights, as log(c₊'m) - log(c₋'m), for c's positive and negative parts.
    An odds ratio has the logit in place of the log, of proportions and weighted means.
    """

    analysis: Analysis
    question: Question
    family: ComparisonFamily
    cells: CellMeans

    def _lost_sets(self, chosen: Array | slice) -> Array:
        """Tell, as (comparisons, sets), which sets of lost directions each depends on.

        A lost direction is a combination of coefficients that a refit cannot estimate.
        If it enters all the cells alike it cancels from a difference, which so keeps
        its interval even though the means lose theirs.
        """
        tally = self.cells.tally
        weights = self.family.weights[chosen]
        assert tally.checker.refit_gaps
        directions = tally.checker.refit_gaps.directions
        sizes = abs(weights)
        is_difference = np.abs(weights.sum(axis=1)) < 1e-9 * sizes.sum(axis=1)
        is_lost = np.where(
            is_difference[:, None],
            tally.checker.rule.leans(weights @ self.cells.sketches, directions),
            sizes @ (tally.shares_on > MOST_LOST_ROWS) > 0,
        )
        return is_lost | (sizes @ tally.moves_along > 0)

    def _flaws(self) -> Array:
        """Give each comparison the flaws of its cells, and flag lost resamples."""
        weights, tally = self.family.weights, self.cells.tally
        of_cells = tally.estimate_flaws[weights.indices]
        flaws = np.bitwise_or.reduceat(of_cells, weights.indptr[:-1])
        if refit_gaps := tally.checker.refit_gaps:
            for chunk in self._chunks():
                flaws[chunk] |= blanks.thinned(
                    refit_gaps.by_draw(self._lost_sets(chunk))
                )
        return flaws

    def _chunks(self) -> list[slice]:
        width = max(self.cells.sums.shape[1], self.cells.sketches.shape[1])
        return chunks(self.family.weights.shape[0], width)

    def _warn_of_missing_interaction(self, labels: list[str]) -> None:
        """Warn of differences of differences that are 0 in every row's logit."""
        weights, sketches = self.family.weights, self.cells.sketches
        is_additive = np.diff(weights.indptr) >= (2 if self.cells.are_effects else 4)
        is_additive &= not (self.cells.has_levels)
        for chunk in self._chunks() if is_additive.any() else ():
            sizes = abs(weights[chunk]) @ np.abs(sketches)
            is_additive[chunk] &= (
                np.abs(weights[chunk] @ sketches) <= 1e-9 * sizes
            ).all(axis=1)
        if names := listed(labels[j] for j in np.flatnonzero(is_additive)):
            warn(
                NoInteractionWarning,
                f"The model has no interaction term for {names}, so it cannot tell "
                "whether the effect of one column depends on the other. The result "
                "only reflects the bend of the logistic curve, and its p-value tests "
                "the main effects, not an interaction. Add the interaction, as in "
                '"a * b" or with PolynomialFeatures.',
            )

    def _scaled(self, proportions: Array) -> Array:
        """Return the means on the scale on which the family is linear, if it is."""
        if self.question.is_of_odds:
            return (
                proportions
                if self.family.is_custom
                else interval_scale(proportions, True)
            )
        origin = 0.0 if self.cells.are_effects else self.analysis.bounds[0]
        means = origin + self.analysis.span * proportions
        is_logged = self.question.ratio and not self.family.is_custom
        return np.log(np.maximum(means, 1e-300)) if is_logged else means

    def _values(self, scaled: Array, chosen: Array | slice = slice(None)) -> Array:
        """Return differences, or the logarithms of ratios."""
        weights = self.family.weights[chosen]
        if not (self.question.ratio and self.family.is_custom):
            return weights @ scaled
        parts = []
        for side in (weights.maximum(0), (-weights).maximum(0)):
            total = side @ scaled
            if self.question.is_of_odds:
                parts.append(interval_scale((total.T / side.sum(axis=1)).T, True))
            else:
                parts.append(np.log(np.maximum(total, 1e-300)))
        return parts[0] - parts[1]

    def _draws(self, scaled: Array, chosen: Array | slice) -> Array:
        """Return ``_values`` under the inference's draws; NaN where one is lost."""
        values = self._values(scaled, chosen)
        refit_gaps = self.cells.tally.checker.refit_gaps
        if not refit_gaps:
            return values
        return refit_gaps.blanked(values, self._lost_sets(chosen))

    def table(self) -> pd.DataFrame:
        """Tabulate the estimates, with any intervals and p-values."""
        is_blank = blanks.lacks_estimate(self.cells.tally.estimate_flaws)
        question = self.question
        scaled = self._scaled(np.where(is_blank[:, None], np.nan, self.cells.sums))
        columns = {"estimate": self._values(scaled[:, 0])}
        null = question.null or 0.0
        null = np.log(null) if question.ratio and null else null
        limits = self._limits(scaled[:, 1:], null) if self.analysis.inference else None
        if limits:
            columns["lower"], columns["upper"] = limits.interval.T + null
        table = pd.DataFrame(columns, self.family.index)
        with np.errstate(over="ignore"):
            table = table.apply(np.exp) if question.ratio else table
        table = table.assign(p_value=limits.p_values) if limits else table
        labels = [
            key if isinstance(key, str) else ", ".join(map(str, key))
            for key in table.index
        ]
        blanks.explain_table(self.analysis, labels, self._flaws(), table)
        self._warn_of_missing_interaction(labels)
        return table

    def _limits(self, scaled: Array, null: float) -> Limits:
        """Return the adjusted limits of each comparison minus ``null``.

        ``scaled`` is (cells, draws). For ratios, ``null`` and the limits are
        logarithms.
        """
        inference = self.analysis.require_inference("marginal_means")
        weights = self.family.weights

        def limits_at(level: float) -> Limits:
            return joined(
                inference.of_quantities(self._draws(scaled, c) - null, level, False)
                for c in self._chunks()
            )

        def root_of(chosen: Array) -> Array:
            if len(chosen) <= _FEW or self.family.is_custom:
                return correlation_root(
                    len(chosen),
                    scaled.shape[1],
                    lambda: inference.covariance_of_quantities(
                        self._draws(scaled, chosen)
                    ),
                )
            # The weights sum to 0, so they apply to the cells' differences from one.
            cells = np.unique(weights[chosen].indices)
            require_covariance_memory(len(cells), scaled.shape[1])
            covariance = inference.covariance_of_quantities(
                scaled[cells[1:]] - scaled[cells[0]]
            )
            by_cell = np.zeros((len(scaled), len(covariance)))
            by_cell[cells[1:]] = symmetric_root(covariance)
            root = weights[chosen] @ by_cell
            variances = np.einsum("qk,qk->q", root, root)
            root /= np.sqrt(np.maximum(variances, 1e-300))[:, None]
            return root

        return adjusted(
            inference, limits_at, root_of, self.analysis.level, self.question.adjust
        )
