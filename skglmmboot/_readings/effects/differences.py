"""A family of differences between cells' means, never held under all draws at once."""

from typing import NamedTuple, Self

import numpy as np

from skglmmboot._inference.record import Limits
from skglmmboot._limits import require_memory, require_time
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.hypotheses.multiplicity import adjusted, correlation_root
from skglmmboot._solver.algebra.operators import symmetric_root
from skglmmboot._typing import Array

_CHUNK_NUMBERS = 1_000_000
# A row of the table, with its label, takes the room of this many numbers.
_PER_ROW = 40
# Up to this many differences, their own covariance is small enough to form.
_FEW = 500
_MOST_WORK = 2e9


class Differences(NamedTuple):
    first: Array
    second: Array

    @classmethod
    def of_all_pairs(cls, analysis: Analysis, n_cells: int, adjust: str | None) -> Self:
        n_pairs = n_cells * (n_cells - 1) // 2
        subject, remedy = f"Comparing {n_pairs:,} pairs of means", "Ask for fewer cells"
        per_pair = _PER_ROW + 2 * n_cells * (adjust == "max-t")
        require_memory(float(n_pairs) * per_pair, subject, remedy)
        n_draws = len(analysis.draws.intercept) if analysis.draws else 0
        require_time(float(n_pairs) * n_draws, _MOST_WORK, subject, remedy)
        return cls(*np.triu_indices(n_cells, 1))

    def labels(self, cells: list[str]) -> list[str]:
        return [f"{cells[i]} - {cells[j]}" for i, j in zip(*self, strict=True)]

    def estimates(self, values: Array, chosen: Array | slice = slice(None)) -> Array:
        return values[self.first[chosen]] - values[self.second[chosen]]

    def limits(self, analysis: Analysis, values: Array, adjust: str | None) -> Limits:
        """Take the cells' (cells, draws)."""
        inference = analysis.require_inference("marginal_means")
        size = max(1, _CHUNK_NUMBERS // values.shape[1])

        def limits_at(level: float) -> Limits:
            chunks = (slice(s, s + size) for s in range(0, len(self.first), size))
            parts = [
                inference.of_quantities(self.estimates(values, c), level, False)
                for c in chunks
            ]
            return Limits(*map(np.concatenate, zip(*parts, strict=True)))

        def root_of(chosen: Array) -> Array:
            if len(chosen) <= _FEW:
                own = self.estimates(values, chosen)
                return correlation_root(
                    len(own), lambda: inference.covariance_of_quantities(own)
                )
            # Every difference is one of two cells' differences from a third.
            cells = np.union1d(self.first[chosen], self.second[chosen])
            covariance = inference.covariance_of_quantities(
                values[cells[1:]] - values[cells[0]]
            )
            by_cell = np.zeros((len(values), len(covariance)))
            by_cell[cells[1:]] = symmetric_root(covariance)
            root = self.estimates(by_cell, chosen)
            root /= np.sqrt(np.maximum(np.einsum("qk,qk->q", root, root), 1e-300))[
                :, None
            ]
            return root

        return adjusted(inference, limits_at, root_of, analysis.level, adjust)
