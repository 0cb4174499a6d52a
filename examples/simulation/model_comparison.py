"""How often compare_models rejects a term, a factor or a slope that is not there."""

import warnings

import numpy as np
import pandas as pd
from harness import Record, generator, parse_options, print_table, run
from scipy import special

from skglmmboot import FractionalLogitMixedRegressor, compare_models

N_DATA_SETS = {"smoke": 1, "quick": 50, "full": 500}
SHAPES = {"30 groups × 12": (30, 12), "150 groups × 4": (150, 4)}
OUTCOMES = {
    "shares": {"dispersion": "estimate"},
    "counts": {"trials": "n"},
    "binary": {},
}
TRUE_MODEL = "y ~ x + (1 | g)"
LARGER = {
    "a term": f"{TRUE_MODEL} + z",
    "a factor": f"{TRUE_MODEL} + (1 | h)",
    "a slope": "y ~ x + (x | g)",
}


def simulate(case: str, number: int) -> Record:
    shape, outcome = case.split(": ")
    rng, (n_groups, size) = generator(case, number), SHAPES[shape]
    g = np.repeat(np.arange(n_groups), size)
    x, z = rng.normal(size=(2, len(g)))
    mean = special.expit(-0.5 + 0.5 * x + rng.normal(0, 0.8, n_groups)[g])
    n = rng.integers(5, 30, len(g)) if outcome == "counts" else 1
    y = (
        rng.beta(8 * mean, 8 * (1 - mean))
        if outcome == "shares"
        else rng.binomial(n, mean) / n
    )
    h = rng.integers(20, size=len(g))
    data = pd.DataFrame({"g": g, "h": h, "x": x, "z": z, "n": n, "y": y})
    record = {}
    for added, formula in LARGER.items():
        models = {
            text: FractionalLogitMixedRegressor(formula=text, **OUTCOMES[outcome])
            for text in (TRUE_MODEL, formula)
        }
        with warnings.catch_warnings(action="ignore"):
            record[added] = compare_models(models, data)["p_value"].iloc[1] < 0.05
    return record


def main() -> None:
    options = parse_options(__doc__)
    cases = [f"{shape}: {outcome}" for shape in SHAPES for outcome in OUTCOMES]
    tasks = [(case, n) for n in range(N_DATA_SETS[options.size]) for case in cases]
    results = run(simulate, tasks, "model_comparison", options)
    rows = [
        {"case": case} | {added: f"{100 * runs[added].mean():.1f}" for added in LARGER}
        for case, runs in results.groupby("case", sort=False)
    ]
    print_table("False rejections at 5%, in percent", rows)


if __name__ == "__main__":
    main()
