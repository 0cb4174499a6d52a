"""The jackknife's and Wald's time in single fits; the cost of the bootstrap's check."""

import warnings

from threadpoolctl import threadpool_limits
from workloads import (
    MAXIMAL,
    RATINGS,
    SMALL,
    Shape,
    Workload,
    is_smoke_run,
    print_table,
    race,
)

from skglmmboot import BootstrapInference, JackknifeInference, WaldInference

MANY_LEVELS = [
    Shape(200_000, 10, (5000,)),
    Shape(20_000, 100, (1000,)),
    Shape(20_000, 5, (4000, 1000), layout="nested"),
    Shape(30_000, 5, (3000, 500)),
    RATINGS,
]


def in_fits(shape: Shape) -> dict[str, str]:
    work = Workload.of(shape)
    model = work.model(dispersion="estimate")
    jackknife = JackknifeInference(model, verbose=False)
    times = race(
        3,
        fit=lambda: work.fit(model),
        jack=lambda: work.fit(jackknife),
        wald=lambda: work.fit(WaldInference(model)),
    )
    (fit, _), (jack, _), (wald, _) = times.values()
    return {
        "shape": str(shape),
        "seconds": f"{jack:.2f}",
        "fits": f"{jack / fit:.1f}",
        "Wald, in fits": f"{wald / fit:.1f}",
    }


def check_cost(name: str, n_resamples: int) -> dict[str, str]:
    """Bound the check by all that a run does beside its resamples."""
    work = Workload.of(SMALL[name])
    boot = BootstrapInference(work.model(), n_resamples=n_resamples, verbose=False)
    jackknife_and_fit = BootstrapInference(work.model(), n_resamples=1, verbose=False)
    times = race(
        1, whole=lambda: work.fit(boot), one=lambda: work.fit(jackknife_and_fit)
    )
    return {"shape": name, "at most": f"{times['one'][0] / times['whole'][0]:.1%}"}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    smoke = is_smoke_run(__doc__)
    with threadpool_limits(1):
        shapes = [SMALL["A"]] if smoke else [SMALL["B"], MAXIMAL, *MANY_LEVELS]
        print_table("The jackknife", list(map(in_fits, shapes)))
        runs = [("A", 99)] if smoke else [(name, 15_999) for name in "ABCD"]
        print_table("The check's share of a run", [check_cost(*run) for run in runs])
