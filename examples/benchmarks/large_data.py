"""Large fits against glmm and gpboost, and how time and memory grow with size.

Each measurement runs in a fresh process. Its peak memory includes Python, the
libraries and the data.
"""

import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import peers
from threadpoolctl import threadpool_limits
from workloads import SMALL, Shape, Workload, is_smoke_run, print_table, timed

from skglmmboot import BootstrapInference

ONE_FACTOR = Shape(200_000, 10, (5000,))
CROSSED = Shape(75_000, 10, (3000, 1100), layout="unbalanced")
NESTED = Shape(200_000, 10, (20_000, 5000), layout="nested")
# Each shape with a number of resamples; 0 is a single fit.
GROWTH = [
    (ONE_FACTOR.scaled(0.1), 0),
    (ONE_FACTOR, 0),
    (ONE_FACTOR.scaled(10), 0),
    (NESTED.scaled(0.1), 0),
    (NESTED, 0),
    (ONE_FACTOR._replace(layout="one giant"), 0),
    (Shape(50_000, 200, (1000,)), 0),
    (SMALL["B"], 1999),
    (SMALL["B"], 19_999),
    (SMALL["B"].scaled(10), 1999),
    (SMALL["B"].scaled(100), 199),
    (SMALL["B"].scaled(10)._replace(layout="one giant"), 1999),
    (NESTED.scaled(0.01), 199),
    (NESTED.scaled(0.1), 199),
]


def measure(package: str, shape: Shape, n_resamples: int) -> tuple[float, float, Any]:
    warnings.simplefilter("ignore")
    work = Workload.of(shape)
    estimator = work.model()
    if n_resamples:
        estimator = BootstrapInference(
            estimator, n_resamples=n_resamples, verbose=False
        )

    def ours() -> peers.Answer:
        return work.fit(estimator).params_, estimator.standard_errors_

    fit = ours if package == "ours" else getattr(peers, f"{package}_fit")(work)
    with threadpool_limits(1):
        seconds, answer = timed(fit)
    unit = 1 if sys.platform == "darwin" else 1024
    return (
        seconds,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6,
        answer,
    )


def in_fresh_process(*arguments: Any) -> tuple[float, float, Any]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def main() -> None:
    smoke = is_smoke_run(__doc__)
    rows = []
    for shape in [CROSSED.scaled(0.01)] if smoke else [ONE_FACTOR, CROSSED]:
        for package in ["ours", *filter(peers.is_installed, ["glmm", "gpboost"])]:
            seconds, peak, answer = in_fresh_process(package, shape, 0)
            row = {"shape": str(shape), "package": package}
            row |= {"seconds": f"{seconds:.2f}", "peak MB": f"{peak:.0f}"}
            if package == "ours":
                our_seconds, our_answer = seconds, answer
            else:
                row["over ours"] = f"{seconds / our_seconds:.1f}x"
                gap = peers.disagreement([our_answer], [answer], package == "glmm")
                row["gap: estimates in SE / SEs"] = gap
            rows.append(row)
    print_table("One fit, with standard errors", rows)

    rows = []
    for shape, n_resamples in [(NESTED.scaled(0.01), 9)] if smoke else GROWTH:
        seconds, peak, _ = in_fresh_process("ours", shape, n_resamples)
        n_rows_fitted = shape.rows * (n_resamples + 1)
        rows.append(
            {
                "shape": str(shape),
                "resamples": f"{n_resamples:,}",
                "seconds": f"{seconds:.2f}",
                "ns per row and fit": f"{1e9 * seconds / n_rows_fitted:,.0f}",
                "peak MB": f"{peak:.0f}",
            }
        )
    print_table("Growth", rows)


if __name__ == "__main__":
    main()
