"""The waits that users meet, beside those of release 0.3.0, which is read from git.

Each version runs in a process of its own. They take turns, and the best time counts.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

RELEASE = "33345e6"
N_WAITS, ROUNDS = 12, 2


def use_package_in(folder: Path | str) -> None:
    sys.path.insert(0, str(folder))
    if hasattr(os, "sched_setaffinity"):  # virtual cores differ in speed
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])


def measure(number: int) -> tuple[str, float]:
    """Return a wait's name, and its CPU seconds."""
    # Only now is it settled which version this process imports.
    from threadpoolctl import threadpool_limits
    from waits import WAITS

    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        call = WAITS[number]()
        start = time.process_time()
        call()
    return WAITS[number].__name__.replace("_", " "), time.process_time() - start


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
        for number in [N_WAITS - 1] if smoke else range(N_WAITS):
            rounds = [
                [pool.submit(measure, number).result() for pool in pools]
                for _ in range(1 if smoke else ROUNDS)
            ]
            (name, before), (_, now) = map(min, zip(*rounds, strict=True))
            rows.append(
                {"wait": name, "seconds": f"{now:.2f}", "faster": f"{before / now:.1f}"}
            )
        for pool in pools:
            pool.shutdown()
    print_table("Against release 0.3.0", rows)


if __name__ == "__main__":
    main()
