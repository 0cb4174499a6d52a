"""What studentizing a combination of terms needs: their covariance in each resample."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skglmmboot._inference.refits.replicates import CovarianceKeeper
from skglmmboot._limits import max_elements, max_numbers
from skglmmboot._typing import Array


@dataclass(frozen=True)
class Studentizer:
    """Gives a contrast's covariance L C L', in the full fit and in each resample.

    Each C is stored in coordinates that whiten the full fit's, where float32 is precise
    enough. Its fields are fitted state.
    """

    to_terms: Array  # (terms, coordinates)
    coordinates: Array  # its left inverse
    covariances: Array  # the full fit's, in the coordinates, for each scheme
    n_kept: int  # the resamples of each scheme that keep their covariance

    @classmethod
    def of(cls, covariances: list[Array]) -> "Studentizer":
        """Choose coordinates that whiten the first scheme's covariance."""
        has_estimate = covariances[0].diagonal() > 0
        known = np.nan_to_num(covariances)[:, has_estimate][:, :, has_estimate]
        scales = np.sqrt(np.maximum(known[0].diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(known[0] / scales / scales[:, None])
        # A sandwich of few clusters is singular. Its null directions keep unit scale,
        # since a resample's may have variance there.
        roots = np.sqrt(np.where(values > 1e-14, values, 1.0))
        # Symmetric roots are unique, so separate runs agree on them and can be pooled.
        to_terms, inverse = np.zeros((2, len(has_estimate), len(scales)))
        to_terms[has_estimate] = scales[:, None] * (vectors * roots) @ vectors.T
        inverse[has_estimate] = (vectors / roots) @ vectors.T / scales[:, None]
        whitened = inverse[has_estimate].T @ known @ inverse[has_estimate]
        # As float32 they take an eighth of the working memory; joining doubles that.
        n_entries = len(known) * len(scales) * (len(scales) + 1) // 2
        return cls(
            to_terms, inverse.T, whitened, max_numbers() // (4 * max(n_entries, 1))
        )

    @property
    def keeper(self) -> CovarianceKeeper:
        return CovarianceKeeper(self.coordinates, self.n_kept)

    def of_full_fit(self, weights: Array) -> Array:
        """Return the contrasts' covariance under each scheme."""
        rows = weights @ self.to_terms
        return rows @ self.covariances @ rows.T

    def of_resamples(self, weights: Array, triangles: Array) -> Iterator[Array]:
        """Yield the contrasts' covariances, a few resamples at a time."""
        rows = weights @ self.to_terms
        size = len(self.coordinates)
        lower, upper = np.tril_indices(size)
        chunk_size = max(1, max_elements() // max(size, len(weights)) ** 2)
        for start in range(0, len(triangles), chunk_size):
            chunk = triangles[start : start + chunk_size]
            matrices = np.empty((len(chunk), size, size))
            matrices[:, lower, upper] = matrices[:, upper, lower] = chunk
            with np.errstate(invalid="ignore"):
                yield rows @ matrices @ rows.T
