"""A family of comparisons of cells' means, never held under all draws at once."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from skglmmboot._inference.record import Limits
from skglmmboot._input import checks
from skglmmboot._limits import require_memory, require_time
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.effects.families import Columns, Family, read_family
from skglmmboot._readings.hypotheses.multiplicity import adjusted, correlation_root
from skglmmboot._solver.algebra.operators import symmetric_root
from skglmmboot._typing import Array

_CHUNK_NUMBERS = 1_000_000
# A row of the table, with its label, takes the room of this many numbers.
_PER_ROW = 40
# Up to this many comparisons, their own covariance is small enough to form.
_FEW = 500
_MOST_WORK = 2e9


@dataclass(frozen=True)
class Question:
    """The keywords of ``marginal_means`` that say what to ask of the means."""

    compare: object
    within: object
    ratio: bool
    null: float | None
    adjust: str | None

    def check(self) -> None:
        checks.require_flag("ratio", self.ratio)
        if self.compare is None and (self.ratio or self.within is not None):
            raise ValueError(
                f"{'ratio' if self.ratio else 'within'} belongs to a comparison. Say "
                'which, as in compare="pairwise" or compare="control".'
            )
        if (null := self.null) is not None:
            checks.require(checks.is_number(null), "null", "a finite number", null)
            checks.require(null > 0 or not self.ratio, "null", "a positive ratio", null)


@dataclass(frozen=True)
class Comparisons:
    analysis: Analysis
    question: Question
    family: Family

    @classmethod
    def of(
        cls, analysis: Analysis, question: Question, outer: Columns, inner: Columns
    ) -> Self:
        n_cells = np.prod([float(len(values)) for _, values in (*outer, *inner)])

        def limit(size: int) -> None:
            subject = f"Comparing {size:,} pairs of means"
            remedy = 'Ask for fewer cells, or use within or compare="control"'
            each = _PER_ROW + 2 * n_cells * (question.adjust == "max-t")
            require_memory(float(size) * each, subject, remedy)
            n_draws = len(analysis.draws.intercept) if analysis.draws else 0
            require_time(float(size) * n_draws, _MOST_WORK, subject, remedy)

        sign = "/" if question.ratio else "-"
        family = read_family(question.compare, outer, inner, sign, limit)
        if question.ratio and (lower := analysis.bounds[0]) < 0:
            raise ValueError(
                f"ratio=True needs positive means, but y starts at {lower:g}."
            )
        signs = ((family.weights * side > 0).sum(axis=1) for side in (1, -1))
        if question.ratio and not all(map(np.all, signs)):
            raise ValueError(
                "With ratio=True, each comparison needs positive weights for its "
                "numerator and negative ones for its denominator."
            )
        return cls(analysis, question, family)

    def flaws(self, of_cells: Array) -> Array:
        weights = self.family.weights
        return np.bitwise_or.reduceat(of_cells[weights.indices], weights.indptr[:-1])

    def _scaled(self, proportions: Array) -> Array:
        """Return the means on the scale on which the family is linear, if it is."""
        means = self.analysis.bounds[0] + self.analysis.span * proportions
        is_logged = self.question.ratio and not self.family.is_custom
        return np.log(np.maximum(means, 1e-300)) if is_logged else means

    def _values(self, scaled: Array, chosen: Array | slice = slice(None)) -> Array:
        """Return differences, or the logarithms of ratios."""
        weights = self.family.weights[chosen]
        if not (self.question.ratio and self.family.is_custom):
            return weights @ scaled
        above, below = (
            np.maximum((side * weights).maximum(0) @ scaled, 1e-300) for side in (1, -1)
        )
        return np.log(above) - np.log(below)

    def table(self, sums: Array) -> pd.DataFrame:
        """Take the cells' proportions as (cells, draws), with the estimate first."""
        question, scaled = self.question, self._scaled(sums)
        columns = {"estimate": self._values(scaled[:, 0])}
        null = question.null or 0.0
        null = np.log(null) if question.ratio and null else null
        limits = self._limits(scaled[:, 1:], null) if self.analysis.inference else None
        if limits:
            columns["lower"], columns["upper"] = limits.interval.T + null
        table = pd.DataFrame(columns, self.family.index)
        with np.errstate(over="ignore"):
            table = table.apply(np.exp) if question.ratio else table
        return table.assign(p_value=limits.p_values) if limits else table

    def _limits(self, scaled: Array, null: float) -> Limits:
        inference = self.analysis.require_inference("marginal_means")
        size, weights = max(1, _CHUNK_NUMBERS // scaled.shape[1]), self.family.weights

        def limits_at(level: float) -> Limits:
            chunks = (slice(s, s + size) for s in range(0, weights.shape[0], size))
            parts = [
                inference.of_quantities(self._values(scaled, c) - null, level, False)
                for c in chunks
            ]
            return Limits(*map(np.concatenate, zip(*parts, strict=True)))

        def root_of(chosen: Array) -> Array:
            if len(chosen) <= _FEW or self.family.is_custom:
                return correlation_root(
                    len(chosen),
                    lambda: inference.covariance_of_quantities(
                        self._values(scaled, chosen)
                    ),
                )
            # The weights sum to 0, so they apply to the cells' differences from one.
            cells = np.unique(weights[chosen].indices)
            covariance = inference.covariance_of_quantities(
                scaled[cells[1:]] - scaled[cells[0]]
            )
            by_cell = np.zeros((len(scaled), len(covariance)))
            by_cell[cells[1:]] = symmetric_root(covariance)
            root = weights[chosen] @ by_cell
            root /= np.sqrt(np.maximum(np.einsum("qk,qk->q", root, root), 1e-300))[
                :, None
            ]
            return root

        return adjusted(
            inference, limits_at, root_of, self.analysis.level, self.question.adjust
        )
