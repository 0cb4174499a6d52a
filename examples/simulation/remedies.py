"""Coverage of the jackknife and the bootstrap, and how often the bootstrap warns."""

import warnings

import numpy as np
from designs import DESIGNS, SLOPE_SD, Design, draw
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

from skglmmboot import BootstrapInference, JackknifeInference

# For the jackknife; a bootstrap gets the first 20% of them.
N_DATA_SETS = {"smoke": 2, "quick": 50, "full": 1000}
METHODS = ["jackknife", "default", "tuned"]
# The bootstrap's check against the jackknife, by the start of its messages.
CHECK = ("Beside the jackknife", "Estimating the dispersion would move")


def tuned_bootstrap(design: Design) -> BootstrapInference:
    """Estimate the dispersion, resample every outer factor, and be robust if few."""
    by = {"crossed": "each", "nested": "school", "repeated": "person"}
    fewest = min(design.shape) if design.layout == "crossed" else design.shape[0]
    return BootstrapInference(
        design.model(1.0 if design.is_binomial else "estimate"),
        resample_by=by.get(design.layout, "entropy"),
        studentize="robust" if fewest < 30 else "model",
    )


def simulate(case: str, number: int) -> Record:
    name, method = case.split(": ")
    design = DESIGNS[name]
    X, y, groups, params, _ = draw(design, generator(name, number))
    inference = JackknifeInference(design.model(1.0 if design.trials else "estimate"))
    if method != "jackknife":
        default = BootstrapInference(design.model(1.0))
        inference = default if method == "default" else tuned_bootstrap(design)
        inference.set_params(n_resamples=N_RESAMPLES, random_state=number)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        inference.fit(X, y, groups=groups, sample_weight=design.trials or None)
        sds = inference.random_effects_summary().filter(like="sd(", axis=0)
    truth = [1.0 if name == "sd(intercept)" else SLOPE_SD for _, name in sds.index]
    return {
        "covered": covers(inference.conf_int_, params),
        "error": inference.params_ - params,
        "width": np.diff(inference.conf_int_)[:, 0],
        "sds": covers(sds[["lower", "upper"]], truth),
        "warned": any(text.startswith(CHECK) for _, text in inference.diagnostics_),
    }


def main() -> None:
    options = parse_options(__doc__)
    n_data_sets = N_DATA_SETS[options.size]
    tasks = [
        (f"{name}: {method}", number)
        for number in range(n_data_sets)
        for name in DESIGNS
        for method in (METHODS if number < 0.2 * n_data_sets else METHODS[:1])
    ]
    results = run(simulate, tasks, "remedies", options)
    tables: dict[str, dict[str, Record]] = {"terms": {}, "sds": {}, "warned": {}}
    oracles = {}
    for case, runs in results.groupby("case", sort=False):
        name, method = str(case).split(": ")
        # The oracle knows the errors' distribution, under the jackknife's model.
        ends = np.quantile(stacked(runs, "error"), [0.025, 0.975], axis=0)
        oracle = oracles.setdefault(name, ends[1] - ends[0])
        width = (np.nanmedian(stacked(runs, "width"), axis=0) / oracle).max()
        cells = {
            "terms": f"{span(stacked(runs, 'covered').mean(axis=0))} ({width:.2f})",
            "sds": span(stacked(runs, "sds").mean(axis=0)),
            "warned": f"{100 * runs['warned'].mean():.0f}",
        }
        for table, cell in cells.items():
            if table != "warned" or method != "jackknife":
                tables[table].setdefault(name, {"design": name})[method] = cell
    titles = {
        "terms": "Coverage of five terms, in percent (the widest over an oracle's)",
        "sds": "Coverage of the random SDs, in percent",
        "warned": "Data sets on which the bootstrap's check fires, in percent",
    }
    for table, title in titles.items():
        if tables[table]:
            print_table(title, list(tables[table].values()))


if __name__ == "__main__":
    main()
