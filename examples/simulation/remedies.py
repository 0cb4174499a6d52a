"""Coverage where the paper's method misleads, with and without each remedy.

Also counts how often each diagnostic fires.
"""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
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

N_DATA_SETS = {"smoke": 1, "quick": 50, "full": 1000}
INTERCEPT = 0.3
DIAGNOSTICS = {
    "zero variance": "is estimated at zero",
    "dispersion shift": "Estimating the dispersion",
    "unresampled factor": "may be far too narrow",
    "few levels": "are resampled, so",
}


@dataclass(frozen=True)
class Situation:
    """Every factor has a random intercept of SD 1. The term under study is ``x``."""

    layout: str
    shape: tuple[int, ...]
    variants: list[str]
    constant_within: str | None = None
    slope_on: str | None = None
    coefficient: float = 0.0
    rho: float = 0.6


@dataclass(frozen=True)
class Variant:
    model: dict[str, Any] = field(default_factory=dict)
    bootstrap: dict[str, Any] = field(default_factory=dict)


ESTIMATE, ROBUST = {"dispersion": "estimate"}, {"studentize": "robust"}
VARIANTS = {
    "default": Variant(),
    "estimate": Variant(ESTIMATE),
    "robust": Variant({}, ROBUST),
    "estimate, robust": Variant(ESTIMATE, ROBUST),
    "item": Variant({}, {"resample_by": "item"}),
    "estimate, item": Variant(ESTIMATE, {"resample_by": "item"}),
    "item, robust": Variant({}, {"resample_by": "item", **ROBUST}),
    "each, robust": Variant({}, {"resample_by": "each", **ROBUST}),
    "estimate, school, robust": Variant(ESTIMATE, {"resample_by": "school", **ROBUST}),
    "estimate, item, robust": Variant(ESTIMATE, {"resample_by": "item", **ROBUST}),
    "estimate, each": Variant(ESTIMATE, {"resample_by": "each"}),
    "each": Variant({}, {"resample_by": "each"}),
    "pigeonhole": Variant({}, {"resample_by": ["subject", "item"]}),
    "school": Variant({}, {"resample_by": "school"}),
    "estimate, school": Variant(ESTIMATE, {"resample_by": "school"}),
}
SITUATIONS = {
    "40 x 25, group-level null": Situation("equal", (40, 25), ["default"], "group"),
    "100 x 5, coefficient 1, rho 0.3": Situation(
        "equal", (100, 5), ["default", "estimate"], coefficient=1.0, rho=0.3
    ),
    "100 x 5, coefficient 1, rho 0.6": Situation(
        "equal", (100, 5), ["default", "estimate"], coefficient=1.0
    ),
    "10 x 50, row-level null": Situation("equal", (10, 50), ["default", "robust"]),
    "24 subjects x 12 items, item-level null": Situation(
        "crossed",
        (24, 12),
        [
            "default",
            "item",
            "item, robust",
            "estimate, item",
            "estimate, item, robust",
            "each",
            "each, robust",
            "estimate, each",
            "pigeonhole",
        ],
        "item",
    ),
    "30 subjects x 20 items, slope 0.5 varying by item": Situation(
        "crossed",
        (30, 20),
        ["estimate", "estimate, item"],
        slope_on="item",
        coefficient=0.5,
    ),
    "20 schools x 4 classes x 8, school-level 0.5": Situation(
        "nested",
        (20, 4, 8),
        ["default", "school", "estimate, school", "estimate, school, robust"],
        "school",
        coefficient=0.5,
    ),
    "60 unequal groups, coefficient 1": Situation(
        "unequal",
        (60, 10),
        ["default", "estimate", "estimate, robust"],
        coefficient=1.0,
    ),
    "40 x 25, coefficient 0.5, binary": Situation(
        "equal", (40, 25), ["default"], coefficient=0.5, rho=1.0
    ),
    "40 x 25, coefficient 0.5": Situation(
        "equal", (40, 25), ["default", "estimate"], coefficient=0.5
    ),
}


def make_labels(situation: Situation, rng: np.random.Generator) -> pd.DataFrame:
    grid = np.indices(situation.shape).reshape(len(situation.shape), -1)
    if situation.layout == "crossed":
        return pd.DataFrame({"subject": grid[0], "item": grid[1]})
    if situation.layout == "nested":
        classes = grid[0] * situation.shape[1] + grid[1]
        return pd.DataFrame({"school": grid[0], "class": classes})
    if situation.layout == "unequal":
        n_groups, mean_size = situation.shape
        sizes = np.ceil(mean_size * rng.lognormal(-0.5, 1.0, n_groups)).astype(int)
        return pd.DataFrame({"group": np.repeat(np.arange(n_groups), sizes)})
    return pd.DataFrame({"group": grid[0]})


def simulate(case: str, number: int) -> Record:
    name, variant_name = case.split(": ")
    situation, variant = SITUATIONS[name], VARIANTS[variant_name]
    rng = generator(name, number)
    groups = make_labels(situation, rng)

    def by_level(factor: str) -> np.ndarray:
        codes = groups[factor].to_numpy()
        return rng.normal(size=codes.max() + 1)[codes]

    X = pd.DataFrame(rng.normal(size=(len(groups), 2)), columns=["x", "row-level null"])
    if situation.constant_within:
        X["x"] = by_level(situation.constant_within)
    slope: Any = situation.coefficient
    model = FractionalLogitMixedRegressor(**variant.model)
    if situation.slope_on:
        slope = slope + 0.5 * by_level(situation.slope_on)
        model.set_params(random_slopes={situation.slope_on: ["x"]})
    mean = special.expit(
        INTERCEPT + slope * X["x"].to_numpy() + sum(map(by_level, groups))
    )
    if size := situation.rho**-2 - 1:
        y = rng.beta(mean * size, (1 - mean) * size)
    else:
        y = rng.random(len(mean)) < mean

    boot = BootstrapInference(
        model, n_resamples=N_RESAMPLES, random_state=number, **variant.bootstrap
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        boot.fit(X, y, groups=groups)
    messages = " ".join(str(warning.message) for warning in caught)
    variance = next(iter(boot.estimator_.random_covariance_.values()))[0, 0]
    return {
        "covered": covers(boot.conf_int_, [INTERCEPT, situation.coefficient, 0.0]),
        "estimate": boot.params_[1],
        "sd": variance**0.5,
        "any warning": bool(caught),
        **{label: phrase in messages for label, phrase in DIAGNOSTICS.items()},
    }


def main() -> None:
    options = parse_options(__doc__)
    tasks = [
        (f"{name}: {variant}", number)
        for number in range(N_DATA_SETS[options.size])
        for name, situation in SITUATIONS.items()
        for variant in situation.variants
    ]
    coverage, firing = [], []
    results = run(simulate, tasks, "remedies", options)
    for case, runs in results.groupby("case", sort=False):
        label = dict(zip(("situation", "settings"), str(case).split(": "), strict=True))
        intercept, term, other = np.array(runs["covered"].tolist()).T
        coverage.append(
            {
                **label,
                "x": percent(term),
                "intercept": percent(intercept),
                "row-level null": percent(other),
                "mean estimate": f"{runs['estimate'].mean():.2f}",
                "mean SD": f"{runs['sd'].mean():.2f}",
            }
        )
        rates = runs[[*DIAGNOSTICS, "any warning"]].mean()
        firing.append(label | {name: f"{100 * r:.1f}" for name, r in rates.items()})
    print_table("Coverage of 95% intervals, in percent", coverage)
    print_table("Data sets on which each diagnostic fires, in percent", firing)


if __name__ == "__main__":
    main()
