"""Fits and resamples beside those of release 0.1.0, which is read from git.

Each version runs in a process of its own. They take turns; medians count.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median

RELEASE = "da36fa2"
# Resamples in a run; 0 is a single fit.
CASES = [*((name, 0) for name in "ABCDE"), ("A", 9999), ("B", 3999), ("C", 999)]
CASES += [("D", 2999), ("48 × 32", 199)]
ROUNDS = 7


def use_package_in(folder: Path | str) -> None:
    sys.path.insert(0, str(folder))
    if hasattr(os, "sched_setaffinity"):  # virtual cores differ in speed
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])


def measure(name: str, n_resamples: int) -> float:
    """Return the seconds of a fit, or those that one more resample takes."""
    # Only now is it settled which version this process imports.
    from threadpoolctl import threadpool_limits
    from workloads import MAXIMAL, SMALL, TINY, Workload, timed

    from skglmmboot import BootstrapInference

    warnings.simplefilter("ignore")
    work = Workload.of({**SMALL, "E": TINY, "48 × 32": MAXIMAL}[name])
    with threadpool_limits(1):
        if not n_resamples:
            return min(timed(lambda: work.fit(work.model()))[0] for _ in range(15))
        boot = BootstrapInference(work.model(), random_state=0, verbose=False)
        one, many = (
            timed(lambda n=n: work.fit(boot.set_params(n_resamples=n)))[0]
            for n in (1, n_resamples + 1)
        )
    return (many - one) / n_resamples


def main() -> None:
    from workloads import is_smoke_run, print_table

    smoke, root = is_smoke_run(__doc__), Path(__file__).parents[2]
    with tempfile.TemporaryDirectory() as folder:
        if not smoke:  # which must also pass without the history
            archive = subprocess.check_output(["git", "archive", RELEASE], cwd=root)
            subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        pools = [
            ProcessPoolExecutor(1, get_context("spawn"), use_package_in, (place,))
            for place in (folder, root)
        ]
        rows = []
        for name, count in CASES[:1] if smoke else CASES:
            times = [
                [pool.submit(measure, name, count).result() for pool in pools]
                for _ in range(1 if smoke else ROUNDS)
            ]
            now = median(ours for _, ours in times)
            ratio = median(release / ours for release, ours in times)
            row = {"shape": name, "work": "a resample" if count else "a fit"}
            rows.append(row | {"ms": f"{1e3 * now:.3g}", "faster": f"{ratio:.2f}x"})
        for pool in pools:
            pool.shutdown()
    print_table("Against release 0.1.0", rows)


if __name__ == "__main__":
    main()
