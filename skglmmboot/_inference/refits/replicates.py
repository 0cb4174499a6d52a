"""What is kept of each resample, and why a term may be missing from it."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from skglmmboot._typing import Array

VANISHED, SEPARATED, NOT_CONVERGED, FAILED = 1, 2, 3, 4
CAUSES = {
    VANISHED: "it vanished or was aliased",
    SEPARATED: "it separated",
    NOT_CONVERGED: "the fit did not converge",
    FAILED: "the resample could not be fitted",
}


class Replicates(NamedTuple):
    """The results of refits, which lie along the first axis; NaN where lost."""

    params: Array
    errors: Array
    causes: Array  # per term: 0, or one of CAUSES
    dispersion: Array
    covariances: list[Array]  # per random factor
    estimable_parts: Array  # as ``lost_directions`` describes them
    # The lower triangles of the terms' covariances, for the refits that are so marked.
    term_covariances: Array = np.empty((0, 0), dtype=np.float32)
    has_covariance: Array = np.empty(0, dtype=bool)

    def masked(self, is_unsolved: Array | bool = False) -> "Replicates":
        """Put NaN for whatever ``causes`` marks as lost.

        ``is_unsolved`` marks whole refits, which ``causes`` cannot if there is no term.
        """
        term_mask = np.where(self.causes > 0, np.nan, 1.0)
        is_lost = (self.causes >= NOT_CONVERGED).any(axis=1) | is_unsolved
        fit_mask = np.where(is_lost, np.nan, 1.0)
        # A refit that did not converge still shows which directions it lost.
        is_fitted = self.causes.max(axis=1, initial=0)[:, None, None] < FAILED
        coefficients = self.estimable_parts[:, :1] * fit_mask[:, None, None]
        directions = np.where(
            is_fitted, np.nan_to_num(self.estimable_parts[:, 1:]), 0.0
        )
        return self._replace(
            params=self.params * term_mask,
            errors=self.errors * term_mask,
            estimable_parts=np.concatenate([coefficients, directions], axis=1),
            causes=self.causes.astype(np.int8),
            has_covariance=np.zeros(len(self.params), dtype=bool),
            dispersion=self.dispersion * fit_mask,
            covariances=[
                matrix * fit_mask[:, None, None] for matrix in self.covariances
            ],
        )


class CovarianceKeeper(NamedTuple):
    """Keeps the terms' covariance for the first so many resamples.

    In coordinates where it is near the identity, float32 holds it well enough.
    """

    coordinates: Array  # (coordinates, terms)
    n_kept: int

    def add(self, refits: Replicates, covariances: Array, block: range) -> Replicates:
        """Attach the refits' covariances, which are given in the coordinates."""
        is_kept = np.array(block) < self.n_kept
        triangles = covariances[is_kept][:, *np.tril_indices(len(self.coordinates))]
        with np.errstate(over="ignore"):
            return refits._replace(
                term_covariances=triangles.astype(np.float32), has_covariance=is_kept
            )


class Job(Protocol):
    """Computes replicates, always in whole blocks so that rounding never varies."""

    @property
    def task_size(self) -> int:
        """Resamples that are worth sending to a worker at once."""

    def block_of(self, resample: int) -> range: ...

    def run(self, scheme: int, seed: int, block: range) -> Replicates: ...


def blocks(job: Job, wanted: range) -> Iterator[range]:
    """List the blocks that cover the wanted resamples."""
    resample = wanted.start
    while resample < wanted.stop:
        block = job.block_of(resample)
        yield block
        resample = block.stop


def merge(
    parts: Sequence[Replicates], join: Callable[..., Array] = np.concatenate
) -> Replicates:
    """Join the parts' arrays, field by field."""
    params, errors, causes, dispersion, covariances, *rest = zip(*parts, strict=True)
    estimable_parts, triangles, is_kept = rest
    joined = [join(pieces) for pieces in zip(*covariances, strict=True)]
    kept = [piece for piece in triangles if len(piece)]
    return Replicates(
        join(params),
        join(errors),
        join(causes),
        join(dispersion),
        joined,
        join(estimable_parts),
        join(kept) if kept else triangles[0],
        join(is_kept),
    )
