"""What runs in a worker. It imports neither scikit-learn nor pandas."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from skglmmboot._bootstrap import replicates
from skglmmboot._bootstrap.replicates import Job, Replicates


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Resamples are the parallel axis, and BLAS's thread count changes rounding."""
    return _controller().limit(limits=1, user_api="blas")


def run_task(job: Job, n_schemes: int, seed: int, start: int, stop: int) -> Replicates:
    """Compute resamples ``start`` to ``stop`` of every scheme."""
    blocks = list(replicates.blocks(job, range(start, stop)))
    wanted = slice(start - blocks[0].start, stop - blocks[0].start)
    by_scheme = []
    with single_threaded_blas():
        for scheme in range(n_schemes):
            parts = [job.run(scheme, seed, block) for block in blocks]
            by_scheme.append(replicates.select(replicates.concatenate(parts), wanted))
    return replicates.interleave(by_scheme)
