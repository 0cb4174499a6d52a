"""The data behind the golden answers. Run as a script, it writes them out for R."""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from skglmmboot.datasets import make_fractional_mixed


class Case(NamedTuple):
    random_terms: str
    generator: dict
    params: dict = {}  # noqa: RUF012
    weighted: bool = False


SLOPE = {"random_slopes": {"g1": ["x1"]}}
CASES = {
    "plain": Case("", {"random_sd": 0.0}, {"groups": []}),
    "one": Case("(1|g1)", {"boundary_fraction": 0.2}),
    "binary": Case("(1|g1)", {"rho": 1.0, "balanced": False, "intercept": -1.0}),
    "weighted": Case("(1|g1)+offset(o)", {"balanced": False}, weighted=True),
    "singular": Case("(1|g1)", {"n_levels": 300, "rho": 0.3, "random_sd": 0.6}),
    "crossed": Case("(1|g1)+(1|g2)", {"n_levels": (40, 12), "balanced": False}),
    "sparse_crossed": Case(
        "(1|g1)+(1|g2)", {"n_samples": 3000, "n_levels": (300, 150), "rho": 0.9}
    ),
    "three_crossed": Case("(1|g1)+(1|g2)+(1|g3)", {"n_levels": (30, 15, 8)}),
    "nested": Case(
        "(1|g1)+(1|g2)+(1|g3)+offset(o)",
        {"n_levels": (90, 30, 10), "crossed": False, "balanced": False},
        weighted=True,
    ),
    "slope": Case("(1+x1|g1)", {"slope_sd": 0.7}, SLOPE),
    "diagonal": Case(
        "diag(1+x1|g1)", {"slope_sd": 0.7}, SLOPE | {"covariance": "diagonal"}
    ),
    "crossed_slope": Case(
        "(1+x1|g1)+(1|g2)", {"n_levels": (15, 50), "slope_sd": 0.7}, SLOPE
    ),
    "nested_slope": Case(
        "(1+x1|g1)+(1|g2)",
        {"n_levels": (20, 60), "crossed": False, "slope_sd": 0.7, "rho": 0.9},
        SLOPE,
    ),
}

# Each kind of term in a formula, on ``make_experiment``. R reads these as they stand.
FORMULAS = {
    "interaction": "y ~ cond * age + (1 | subject) + (1 | item)",
    "implied_intercept": "y ~ x + (x | subject)",
    "slope_alone": "y ~ x + (0 + x | subject)",
    "slope_alone_crossed": "y ~ x + (0 + x | item) + (1 | subject)",
    "uncorrelated": "y ~ x + z + (x + z || subject)",
    "categorical_slope": "y ~ cond + (1 + cond | subject) + (1 | item)",
    "effect_per_category": "y ~ 0 + cond + (0 + cond | subject)",
    "two_terms": "y ~ x + z + (1 + x | subject) + (0 + z | subject)",
    "slope_without_fixed": "y ~ z + (1 + x | subject)",
    "slash": "y ~ x + (1 | site/subject)",
    "fixed_and_factor": "y ~ cond + (1 | subject) + (1 | subject:cond)",
    "per_factor": "y ~ x + (1 + x | subject) + (1 + x || item)",
    "transforms": "y ~ C(cond, contr.sum) + I(x * x) + bs(age, df = 4) + (1 | subject)",
}

# For lme4's quadrature, on ``make_counts``: levels, rows in each, intercept, trials.
QUADRATURE = {
    "rare": ("y ~ x + z + (1 | g)", 500, 4, -4.0, 1),
    "pairs": ("y ~ x + z + (1 | g)", 400, 2, 0.5, 1),
    "trials": ("y ~ x + z + offset(o) + (1 | g)", 150, 2, -2.0, 5),
    "slope": ("y ~ x + z + (0 + x | g)", 200, 5, -0.5, 1),
}


def make_counts(name):
    formula, n_levels, size, intercept, most_trials = QUADRATURE[name]
    rng, g = (
        np.random.RandomState(list(name.encode())),
        np.arange(n_levels * size) // size,
    )
    x, o = rng.normal(0.3, 1, (2, len(g)))
    z, own = rng.normal(0, [[1.0], [1.3]], (2, n_levels))[:, g]
    o, w = o * ("offset" in formula), rng.randint(1, most_trials + 1, len(g))
    predictor = intercept + 0.5 * x - 0.4 * z + o + own * (x if name == "slope" else 1)
    y = rng.binomial(w, 1 / (1 + np.exp(-predictor))) / w
    return pd.DataFrame({"y": y, "x": x, "z": z, "o": o, "w": w, "g": g})


def make_experiment():
    rng = np.random.RandomState(5)
    subject, item = np.divmod(np.arange(40 * 30), 30)
    cond, (x, z) = (subject + item) % 3, rng.normal(0.3, 1, (2, 1200))
    age = rng.uniform(20, 60, 40)[subject]
    own = rng.normal(0, [0.7, 0.5, 0.5, 0.7, 0.7, 0.7], (40, 6))[subject]
    predictor = 0.3 * cond + 0.4 * x - 0.2 * z + 0.01 * (age - 40) * cond
    predictor += own[:, 0] + own[:, 1] * x + own[:, 2] * z + own[range(1200), 3 + cond]
    predictor += rng.normal(0, 0.6, 30)[item] + rng.normal(0, 0.5, 30)[item] * x
    predictor += rng.normal(0, 0.9, 10)[subject // 4]
    columns = {"x": x, "z": z, "age": age, "cond": np.array(list("abc"))[cond]}
    labels = {"subject": subject, "item": item, "site": subject // 4}
    y = rng.binomial(6, 1 / (1 + np.exp(-predictor))) / 6
    labels = {name: [f"{name}{k:02}" for k in codes] for name, codes in labels.items()}
    return pd.DataFrame({"y": y, "w": 6, **columns, **labels})


def make_table(name):
    case = CASES[name]
    rng = np.random.RandomState(list(name.encode()))
    data = make_fractional_mixed(
        **{"n_samples": 1200} | case.generator, random_state=rng
    )
    table = pd.DataFrame(data.X + 0.5, columns=["x1", "x2", "x3"]).assign(y=data.y)
    for index, labels in enumerate(data.groups.reshape(len(table), -1).T, 1):
        table[f"g{index}"] = labels
    table["w"] = rng.randint(1, 9, len(table)) if case.weighted else 1
    table["o"] = rng.normal(0, 0.3, len(table)) * case.weighted
    return table


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for name, case in CASES.items():
        make_table(name).to_csv(folder / f"{name}.csv", index=False)
        formula = "+".join(filter(None, ["y~x1+x2+x3", case.random_terms]))
        (folder / f"{name}.formula").write_text(f"{formula}\n")
    for name, formula in FORMULAS.items():
        make_experiment().to_csv(folder / f"{name}.csv", index=False)
        (folder / f"{name}.formula").write_text(f"{formula}\n")
    (folder / "lme4").mkdir()
    for name, (formula, *_) in QUADRATURE.items():
        make_counts(name).to_csv(folder / "lme4" / f"{name}.csv", index=False)
        (folder / "lme4" / f"{name}.formula").write_text(f"{formula}\n")
