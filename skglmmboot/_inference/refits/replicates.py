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

    def masked(self) -> "Replicates":
        """Put NaN for whatever ``causes`` marks as lost."""
        term_mask = np.where(self.causes > 0, np.nan, 1.0)
        fit_mask = np.where((self.causes >= NOT_CONVERGED).any(axis=1), np.nan, 1.0)
        return Replicates(
            self.params * term_mask,
            self.errors * term_mask,
            self.causes.astype(np.int8),
            self.dispersion * fit_mask,
            [covariance * fit_mask[:, None, None] for covariance in self.covariances],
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
    params, errors, causes, dispersion, covariances = zip(*parts, strict=True)
    joined = [join(pieces) for pieces in zip(*covariances, strict=True)]
    return Replicates(
        join(params), join(errors), join(causes), join(dispersion), joined
    )
