"""Coverage, bias and width of marginal effects, and coverage of prediction bands."""

import warnings

import numpy as np
from designs import DESIGNS, Design, draw
from harness import (
    N_RESAMPLES,
    Record,
    covers,
    generator,
    parse_options,
    print_table,
    run,
    span,
    stacked,
)
from scipy import special

from skglmmboot import BootstrapInference, JackknifeInference

N_DATA_SETS = {"smoke": 1, "quick": 50, "full": 500}
CASES = [
    "10 groups × 50: jackknife",
    "40 × 25: jackknife",
    "40 × 25: bootstrap",
    "100 × 5, low noise: jackknife",
    "100 × 5, low noise: bootstrap",
    "60 × 10, binary: jackknife",
    "60 × 10, binary: bootstrap",
    "300 × 4, linearised: jackknife",
    "400 × 4, binary: jackknife",
    "400 × 4, binary: bootstrap",
    "12 schools × 4 classes × 10: jackknife",
    "24 subjects × 12 items: jackknife",
]
ALL_DESIGNS = DESIGNS | {"400 × 4, binary": Design("equal", (400, 4), rho=1.0)}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
BAND_ROWS = slice(None, None, 11)


def simulate(case: str, number: int) -> Record:
    name, method = case.split(": ")
    X, y, groups, params, random_part = draw(ALL_DESIGNS[name], generator(name, number))
    inference = JackknifeInference()
    if method == "bootstrap":
        model = ALL_DESIGNS[name].model("estimate")
        inference = BootstrapInference(
            model, n_resamples=N_RESAMPLES, random_state=number
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        inference.fit(X, y, groups=groups)

    # The truth is that of these rows: with their own effects, or integrated over all.
    fixed = params[0] + X.to_numpy() @ params[1:]
    at_nodes = special.expit(fixed[:, None] + np.sqrt(groups.shape[1]) * NODES)
    means = {"conditional": (special.expit(fixed + random_part)[:, None], np.ones(1))}
    means["marginal"] = (at_nodes, WEIGHTS / WEIGHTS.sum())
    record = {}
    for kind, (mean, weights) in means.items():
        table = inference.marginal_effects(X, groups=groups, kind=kind)
        truth = params[1:] * np.mean((mean * (1 - mean)) @ weights)
        record[f"{kind} effects"] = covers(table[["lower", "upper"]], truth)
        # Of the first effect, whose truth is far from 0.
        estimate, lower, upper = table.iloc[0, :3] / truth[0]
        record[f"{kind} size"], record[f"{kind} width"] = [estimate], [upper - lower]
        band = inference.predict_interval(X[BAND_ROWS], groups[BAND_ROWS], kind=kind)
        record[f"{kind} band"] = [covers(band, mean[BAND_ROWS] @ weights).mean()]
    return record


def main() -> None:
    options = parse_options(__doc__)
    tasks = [(case, n) for n in range(N_DATA_SETS[options.size]) for case in CASES]
    results = run(simulate, tasks, "effect_coverage", options)
    rows = [
        dict(zip(("design", "method"), str(case).split(": "), strict=True))
        | {name: span(stacked(runs, name).mean(axis=0)) for name in results.columns[2:]}
        for case, runs in results.groupby("case", sort=False)
    ]
    print_table(
        "Coverage of 95% intervals; size and width over the truth; in percent", rows
    )


if __name__ == "__main__":
    main()
