"""What is kept of each resample, and why a term may be missing from it."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
from scipy import sparse

from skglmmboot._typing import Array

# Arrays by name, with the resamples first: "params", "errors", "causes",
# "dispersion", and "covariance0", "covariance1", ... for the random factors.
Replicates = dict[str, Array]

VANISHED, SEPARATED, NOT_CONVERGED, FAILED = 1, 2, 3, 4
CAUSES = {
    VANISHED: "it vanished or was aliased",
    SEPARATED: "it separated",
    NOT_CONVERGED: "the fit did not converge",
    FAILED: "the resample could not be fitted",
}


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


def record(
    params: Array,
    errors: Array,
    causes: Array,
    dispersion: Array,
    covariances: Sequence[Array],
) -> Replicates:
    """Bundle results, with NaN for whatever ``causes`` marks as lost."""
    term_mask = np.where(causes > 0, np.nan, 1.0)
    fit_mask = np.where((causes >= NOT_CONVERGED).any(axis=1), np.nan, 1.0)
    return {
        "params": params * term_mask,
        "errors": errors * term_mask,
        "causes": causes.astype(np.int8),
        "dispersion": dispersion * fit_mask,
        **{
            f"covariance{index}": covariance * fit_mask[:, None, None]
            for index, covariance in enumerate(covariances)
        },
    }


def concatenate(parts: Sequence[Replicates]) -> Replicates:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def interleave(parts: Sequence[Replicates]) -> Replicates:
    """Merge the schemes' replicates: the first of each, then the second, and so on."""
    stacks = {name: np.stack([part[name] for part in parts], 1) for name in parts[0]}
    return {name: s.reshape(-1, *s.shape[2:]) for name, s in stacks.items()}


def select(replicates: Replicates, rows: slice) -> Replicates:
    return {name: values[rows] for name, values in replicates.items()}


class AliasCheck:
    """Finds the terms that take part in a dependency which only a resample has."""

    def __init__(self, whitened: Array, to_terms: Array) -> None:
        self._whitened, self._to_terms = whitened, to_terms

    def __call__(self, row_weights: Array) -> Array:
        """Map (rows, resamples) to a mask of (resamples, terms)."""
        masks = []
        for weights in row_weights.T:
            values, vectors = np.linalg.eigh(
                (self._whitened * weights) @ self._whitened.T
            )
            loadings = (self._to_terms @ vectors) ** 2
            on_null = loadings @ (values <= 1e-11 * values[-1])
            masks.append(on_null > 1e-14 * loadings.sum(axis=1))
        return np.array(masks).reshape(-1, len(self._to_terms))


class ConstantCheck:
    """Finds the columns that only a resample leaves constant.

    It serves penalised models, for which collinearity is no obstacle.
    """

    def __init__(self, X: Array | sparse.sparray, has_intercept: bool) -> None:
        self._has_intercept = has_intercept
        if sparse.issparse(X):
            self._columns = sparse.csr_array(X.T, dtype=float)
        else:
            self._columns = (X - X.mean(axis=0) * has_intercept).T
        self._squares = self._columns * self._columns
        self._varies = ~self._is_constant(np.ones((X.shape[0], 1)))

    def _is_constant(self, row_weights: Array) -> Array:
        shares = row_weights / np.maximum(row_weights.sum(axis=0), 1e-300)
        square = self._squares @ shares
        mean = self._columns @ shares * self._has_intercept
        return (square - mean**2 <= 1e-12 * square).T

    def __call__(self, row_weights: Array) -> Array:
        mask = self._is_constant(row_weights) & self._varies
        return np.pad(mask, ((0, 0), (int(self._has_intercept), 0)))
