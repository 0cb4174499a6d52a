"""The gain from ``n_jobs=2``, with the workers' start-up and once they are running."""

import warnings

import numpy as np
from joblib.externals.loky import get_reusable_executor
from workloads import SMALL, Workload, is_smoke_run, print_table, race

from skglmmboot import BootstrapInference


def compare(name: str, n_resamples: int, rounds: int) -> dict[str, str]:
    work = Workload.of(SMALL[name])

    def bootstrap(n_jobs: int) -> np.ndarray:
        boot = BootstrapInference(
            work.model(),
            n_resamples=n_resamples,
            n_jobs=n_jobs,
            random_state=0,
            verbose=False,
        )
        return work.fit(boot).bootstrap_params_

    results = race(
        rounds,
        one=lambda: bootstrap(1),
        starting=lambda: bootstrap(2),
        running=lambda: bootstrap(2),
        stop=lambda: get_reusable_executor(reuse=True).shutdown(),
    )
    seconds, params = results["one"]
    if not np.array_equal(params, results["starting"][1], equal_nan=True):
        raise SystemExit("The results depend on n_jobs.")
    return {
        "shape": name,
        "resamples": f"{n_resamples:,}",
        "one job, seconds": f"{seconds:.1f}",
        "two new workers": f"{seconds / results['starting'][0]:.2f}x",
        "two running workers": f"{seconds / results['running'][0]:.2f}x",
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    runs = (
        [("A", 399, 1)] if is_smoke_run(__doc__) else [("B", 49_999, 3), ("C", 9999, 3)]
    )
    print_table("Speed-up over one job", [compare(*run) for run in runs])
