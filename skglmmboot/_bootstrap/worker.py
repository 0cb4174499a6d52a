"""What runs in a worker. It imports neither scikit-learn nor pandas."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from skglmmboot._bootstrap import replicates
from skglmmboot._bootstrap.replicates import Job, Replicates


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _SingleThreadedBlas:
    """Holds BLAS to one thread for as long as any thread of the process is inside.

    The resamples are the parallel axis, and the thread count changes rounding.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limiter: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limiter = _controller().limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limiter.restore_original_limits()


single_threaded_blas = _SingleThreadedBlas()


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
