"""Run a job's resamples through joblib, in order, with a progress bar."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from functools import partial
from itertools import pairwise, starmap
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from skglmmboot._inference.refits import worker
from skglmmboot._inference.refits.replicates import Job, Replicates, blocks, merge
from skglmmboot._process import held_warnings, single_threaded_blas
from skglmmboot._progress import Progress
from skglmmboot._typing import Metadata

# A round value. More tasks balance the workers better, but each has an overhead.
_TASKS_PER_WORKER = 4
# The arguments of ``run_task`` that follow the job.
Task = tuple[int, int, int, int]


def run_job(
    job: Job,
    n_schemes: int,
    seed: int,
    wanted: range,
    n_jobs: int | None,
    verbose: bool | str,
    finished: list[Replicates],
    title: tuple[str, str] = ("Bootstrap", "resamples"),
) -> None:
    """Run the ``wanted`` resamples of each scheme, in tasks of whole blocks.

    Results are appended to ``finished`` as they arrive, so an interruption loses none.
    """
    if not wanted:
        return
    n_workers = effective_n_jobs(n_jobs)
    size = 1
    if n_workers > 1:
        size = min(job.task_size, len(wanted) // (n_workers * _TASKS_PER_WORKER))
    borders = [wanted.start]
    for block in blocks(job, wanted):
        if block.stop - borders[-1] >= size or block.stop >= wanted.stop:
            borders.append(min(block.stop, wanted.stop))
    tasks = [(n_schemes, seed, start, stop) for start, stop in pairwise(borders)]
    counts = {"initial": wanted.start * n_schemes, "total": wanted.stop * n_schemes}
    bar = Progress(verbose).bar(title[0], title[1], **counts)
    results = _results(job, tasks, n_jobs, n_workers)
    # Workers that are threads share this process's limit.
    with bar, single_threaded_blas(), closing(results):
        for result in results:
            finished.append(result)
            bar.update(len(result.params))


def run_refits(
    n_jobs: int | None, verbose: bool | str, job: Job, n_refits: int, name: str
) -> Replicates:
    """Run a job that leaves out each level of the named factor."""
    finished: list[Replicates] = []
    title = (f"Leaving out {name}", "refits")
    run_job(job, 1, 0, range(n_refits), n_jobs, verbose, finished, title)
    return merge(finished)


def _results(
    job: Job, tasks: list[Task], n_jobs: int | None, n_workers: int
) -> Generator[Replicates, None, None]:
    """Yield the tasks' results in order, from whichever joblib backend is active."""
    backend, _ = get_active_backend()
    if client := getattr(backend, "client", None):
        # Inside a worker, this frees its thread while the tasks run.
        with backend.retrieval_context():
            yield from _results_on_dask(
                client, getattr(backend, "submit_kwargs", {}), job, tasks
            )
    elif n_workers == 1:
        yield from (worker.run_task(job, *task) for task in tasks)
    elif getattr(backend, "uses_threads", False):
        yield from _results_on_pool(
            partial(delayed(worker.run_task), job), tasks, n_jobs
        )
    else:
        call = partial(delayed(worker.run_packed_task), *worker.pack(job))
        yield from _results_on_pool(call, tasks, n_jobs)


def _results_on_pool(
    call: Callable[..., object], tasks: list[Task], n_jobs: int | None
) -> Iterator[Replicates]:
    """Yield results as they come, or a round of tasks at a time if joblib cannot."""
    if getattr(get_active_backend()[0], "supports_return_generator", False):
        parallel = Parallel(n_jobs, return_as="generator", batch_size=1)
        results = parallel(starmap(call, tasks))
        try:
            # Not ``yield from``, which would close the results before the next line.
            while (result := next(results, None)) is not None:
                yield result
        finally:
            # joblib warns of dropped tasks, which are the point of an interruption.
            with held_warnings():
                results.close()
        return
    step = _TASKS_PER_WORKER * effective_n_jobs(n_jobs)
    with Parallel(n_jobs) as parallel:
        for first in range(0, len(tasks), step):
            yield from parallel(starmap(call, tasks[first : first + step]))


def _results_on_dask(
    client: Any, options: Metadata, job: Job, tasks: list[Task]
) -> Iterator[Replicates]:
    """Use the backend's client directly, so that the run outlives any worker.

    joblib would scatter the data, and scattered data die with their workers. As a
    task of their own they stay with the scheduler, which can send them again.
    """
    options = {**options, "pure": False}
    with held_warnings():  # of sending a large graph
        shared = client.submit(_identity, job, **options)
    futures = client.map(_run_on_dask, tasks, job=shared, **options)
    try:
        for future in futures:
            yield future.result()
    finally:
        client.cancel([shared, *futures])


def _identity(job: Job) -> Job:
    return job


def _run_on_dask(task: Task, job: Job) -> Replicates:
    return worker.run_task(job, *task)
