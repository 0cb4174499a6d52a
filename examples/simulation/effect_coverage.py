"""Coverage of marginal effects, prediction bands and random-effect SDs."""

import warnings

import numpy as np
from harness import (
    N_RESAMPLES,
    Record,
    covers,
    generator,
    parse_options,
    percent,
    print_table,
    run,
)
from scipy import special

from skglmmboot import BootstrapInference, FractionalLogitMixedRegressor
from skglmmboot.datasets import make_fractional_mixed

N_DATA_SETS = {"smoke": 1, "quick": 200, "full": 1000}
# Groups, rows per group, rho, and the regressor's dispersion.
CASES = {
    "40 x 25, rho 0.6, default": (40, 25, 0.6, 1.0),
    "40 x 25, rho 0.6, estimate": (40, 25, 0.6, "estimate"),
    "100 x 5, rho 0.6, estimate": (100, 5, 0.6, "estimate"),
    "60 x 10, binary": (60, 10, 1.0, 1.0),
}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


def simulate(case: str, number: int) -> Record:
    n_groups, size, rho, dispersion = CASES[case]
    data = make_fractional_mixed(
        n_groups * size,
        2,
        n_levels=n_groups,
        coef=[0.8, -0.3],
        intercept=0.4,
        rho=rho,
        random_state=generator(case, number),
    )
    model = FractionalLogitMixedRegressor(dispersion=dispersion)
    boot = BootstrapInference(model, n_resamples=N_RESAMPLES, random_state=number)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        boot.fit(data.X, data.y, groups=data.groups)

    # The truth is that of these rows: with their own effects, or integrated over all.
    at_nodes = special.expit(data.intercept + (data.X @ data.coef)[:, None] + NODES)
    means = {"conditional": (data.mean[:, None], np.ones(1))}
    means["marginal"] = (at_nodes, WEIGHTS / WEIGHTS.sum())
    record = {}
    for kind, (mean, weights) in means.items():
        table = boot.marginal_effects(data.X, groups=data.groups, kind=kind)
        truth = data.coef * np.mean((mean * (1 - mean)) @ weights)
        covered = covers(table[["lower", "upper"]], truth)
        record[f"{kind} effect, 0.8"], record[f"{kind} effect, -0.3"] = covered
        band = boot.predict_interval(data.X[:50], groups=data.groups[:50], kind=kind)
        record[f"{kind} band"] = covers(band, mean[:50] @ weights).mean()
    sd = boot.random_effects_summary()[["lower", "upper"]]
    return {**record, "random SD": covers(sd, 1.0)[0]}


def main() -> None:
    options = parse_options(__doc__)
    tasks = [(case, n) for n in range(N_DATA_SETS[options.size]) for case in CASES]
    results = run(simulate, tasks, "effect_coverage", options)
    by_case = results.groupby("case", sort=False)
    print_table(
        "Coverage of 95% intervals, in percent",
        [
            {"quantity": name, **{str(case): percent(r[name]) for case, r in by_case}}
            for name in results.columns[2:]
        ],
    )


if __name__ == "__main__":
    main()
