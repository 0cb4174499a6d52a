"""What runs in a worker. It imports neither scikit-learn nor pandas."""

import pickle
import uuid
from collections.abc import Sequence

import numpy as np
from joblib import wrap_non_picklable_objects

from skglmmboot._inference.refits import replicates
from skglmmboot._inference.refits.replicates import Job, Replicates
from skglmmboot._process import single_threaded_blas
from skglmmboot._progress import muted
from skglmmboot._typing import Array

# The job that this process unpacked last, by its token.
_unpacked: dict[str, Job] = {}


@muted()
def run_task(job: Job, n_schemes: int, seed: int, start: int, stop: int) -> Replicates:
    """Compute resamples ``start`` to ``stop`` of every scheme."""
    blocks = list(replicates.blocks(job, range(start, stop)))
    wanted = slice(start - blocks[0].start, stop - blocks[0].start)
    with single_threaded_blas():
        by_scheme = [
            replicates.merge([job.run(scheme, seed, block) for block in blocks])
            for scheme in range(n_schemes)
        ]

    def alternate(arrays: Sequence[Array]) -> Array:
        """Give the first resample of each scheme, then the second, and so on."""
        stack = np.stack(arrays, 1)[wanted]
        return stack.reshape(len(stack) * len(arrays), *arrays[0].shape[1:])

    return replicates.merge(by_scheme, alternate)


def pack(job: Job) -> tuple[str, Array]:
    """Serialise a job once, into an array that joblib shares through a memory map."""
    payload = pickle.dumps(wrap_non_picklable_objects(job, keep_wrapper=False))
    return uuid.uuid4().hex, np.frombuffer(payload, dtype=np.uint8)


def run_packed_task(token: str, payload: Array, *task: int) -> Replicates:
    job = _unpacked.get(token) or pickle.loads(payload.data)
    _unpacked.clear()
    _unpacked[token] = job
    return run_task(job, *task)
