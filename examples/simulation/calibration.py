"""Check each statement of uncertainty under a true model, over a grid of designs.

In every design x has an effect and the factor a has none. Each statement should hold in
95% of the data sets: an interval holds the truth, or a test keeps a true null.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from harness import N_RESAMPLES, Record, generator, parse_options, print_table, run
from scipy import special

import skglmmboot

N_DATA_SETS = {"smoke": 1, "quick": 20, "full": 500}
INTERCEPT, SLOPE = -0.5, 0.5
OUTCOMES = {
    "shares": {"dispersion": "estimate"},
    "counts": {"trials": "n"},
    "binary": {},
}
METHODS = ["jackknife", "Wald", "bootstrap", "model"]
STATEMENTS = [
    "slope",
    "mean",
    "effect",
    "contrast",
    "joint test",
    "max-t",
    "band",
    "SD",
]
SIZES = [f"{name} {k}" for name in ("slope", "effect", "SD") for k in ("size", "width")]
# These say that an interval may not hold. The others advise on predictions.
DOUBTS = {
    "ApproximationWarning",
    "ConvergenceWarning",
    "FewLevelsWarning",
    "IntervalWarning",
    "LostTermWarning",
    "SeparationWarning",
    "SmallGroupsWarning",
}


class Design(NamedTuple):
    rows: pd.DataFrame  # with the labels g and perhaps h, and the factor a
    random: str  # the formula's random part
    sds: dict[str, float]  # of the true effects, by the columns that name their levels
    slope_sd: float = 0.0  # of x, by g
    n_quadrature: int = 1
    is_bootstrapped: bool = False  # the manual advises that for many like levels


def crossing(**sizes: int) -> pd.DataFrame:
    indices = np.indices(list(sizes.values())).reshape(len(sizes), -1)
    return pd.DataFrame(dict(zip(sizes, indices, strict=True)))


def unequal_groups() -> pd.DataFrame:
    sizes = np.maximum(3, 200 / np.arange(1, 41) ** 1.3).astype(int)
    g = np.repeat(np.arange(40), sizes)
    return pd.DataFrame({"g": g, "a": np.arange(len(g)) % 3})


DESIGNS = {
    "40 groups × 12": Design(
        crossing(g=40, a=3, r=4), "(1 | g)", {"g": 0.8}, is_bootstrapped=True
    ),
    "400 users × 3": Design(
        crossing(g=400, a=3), "(1 | g)", {"g": 1.2}, is_bootstrapped=True
    ),
    "120 groups × 6, SD 2.5": Design(
        crossing(g=120, a=3, r=2), "(1 | g)", {"g": 2.5}, 0.0, 21, is_bootstrapped=True
    ),
    "40 unequal groups": Design(unequal_groups(), "(1 | g)", {"g": 0.8}),
    "12 groups in 3 arms": Design(
        crossing(g=12, r=24).eval("a = g % 3"), "(1 | g)", {"g": 0.7}
    ),
    "6 blocks × 4 plots": Design(
        crossing(g=6, a=4, r=10), "(1 | g / a)", {"g": 0.6, "g a": 0.6}
    ),
    "9 groups, a factor's slopes": Design(
        crossing(g=9, a=4, r=12), "(a | g)", {"g": 0.6, "g a": 0.6}
    ),
    "25 groups with slopes": Design(
        crossing(g=25, a=3, r=6), "(x | g)", {"g": 0.8}, 0.5
    ),
    "24 × 15 crossed": Design(
        crossing(g=24, h=15).eval("a = h % 3"),
        "(1 | g) + (1 | h)",
        {"g": 0.8, "h": 0.5},
    ),
}


def draw(design: Design, outcome: str, rng: np.random.Generator) -> pd.DataFrame:
    """Return rows with two outcomes, y and again, and the truths about each row."""
    data = design.rows.assign(a=np.array(list("pqrs"))[design.rows["a"]])
    data["x"] = x = rng.normal(size=len(data))

    def effects(columns: str, sd: float) -> np.ndarray:
        level = data.groupby(columns.split()).ngroup()
        return rng.normal(0, sd, level.max() + 1)[level]

    intercepts = {columns: effects(columns, sd) for columns, sd in design.sds.items()}
    slopes = SLOPE + effects("g", design.slope_sd)
    logits = INTERCEPT + slopes * x + sum(intercepts.values())
    data["mean"] = mean = special.expit(logits)
    data["effect"] = slopes * mean * (1 - mean)
    data["contrast"] = 0.0
    if design.random == "(a | g)":
        # Each group's own difference between q and p is then part of the effect.
        by_cell = pd.Series(intercepts["g a"]).groupby([data["g"], data["a"]]).first()
        rest = logits - intercepts["g a"]
        at = {
            a: special.expit(rest + by_cell[:, a].to_numpy()[data["g"]]) for a in "pq"
        }
        data["contrast"] = at["q"] - at["p"]

    variance = sum(sd**2 for sd in design.sds.values()) + (design.slope_sd * x) ** 2
    nodes, weights = np.polynomial.hermite_e.hermegauss(41)
    at_nodes = (INTERCEPT + SLOPE * x)[:, None] + np.sqrt(variance)[:, None] * nodes
    data["marginal"] = special.expit(at_nodes) @ weights / weights.sum()

    data["n"] = n = rng.integers(5, 30, len(data)) if outcome == "counts" else 1
    for name in ("y", "again"):
        if outcome == "shares":
            data[name] = rng.beta(8 * mean, 8 * (1 - mean))
        else:
            data[name] = rng.binomial(n, mean) / n
    return data


def holds(truth: Any, lower: Any, upper: Any) -> float:
    """Return the share of the truths that lie inside; NaN if there is no interval."""
    is_inside = (lower <= truth) & (truth <= upper)
    return np.nan if np.isnan(upper - lower).all() else float(np.mean(is_inside))


def keeps_null(tests: pd.DataFrame) -> float:
    p_values = tests["p_value"]
    return np.nan if p_values.isna().any() else float(p_values.min() > 0.05)


def of_inference(inference: Any, data: pd.DataFrame, design: Design) -> Record:
    sd = design.sds["g"]
    if design.random == "(a | g)":
        sd = np.hypot(sd, design.sds["g a"])
    effects = inference.marginal_effects(data)
    results = {
        "slope": (SLOPE, inference.summary().loc["x"]),
        "SD": (sd, inference.random_effects_summary().loc["g"].iloc[0]),
        "mean": (data["marginal"].mean(), inference.marginal_means(data, "a").iloc[1]),
        "effect": (data["effect"].mean(), effects.loc["x"]),
        "contrast": (data["contrast"].mean(), effects.loc["a: q vs p"]),
    }
    pairs = inference.marginal_means(data, "a", compare="pairwise", adjust="max-t")
    record = {
        "warned": bool(DOUBTS & set(dict(inference.diagnostics_))),
        "joint test": keeps_null(inference.joint_test("a")),
        "max-t": keeps_null(pairs),
        "band": holds(data["mean"], *inference.predict_interval(data).T),
    }
    for name, (truth, row) in results.items():
        record[name] = holds(truth, row["lower"], row["upper"])
        if name in ("slope", "SD", "effect"):
            record[f"{name} size"] = row["estimate"] / truth
            record[f"{name} width"] = (row["upper"] - row["lower"]) / truth
    return record


def of_model(model: Any, data: pd.DataFrame, outcome: str) -> Record:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        limits = model.predict_quantiles(data, [0.025, 0.975], of="mean")
    record = {
        "true mean": holds(data["mean"], *limits.T),
        "warned": bool(caught),
        "residuals": np.mean(np.abs(model.residuals(data, data["y"])) < 1.96),
        "overdispersed": "OverdispersionWarning" in dict(model.diagnostics_),
    }
    if outcome == "shares":
        limits = model.predict_quantiles(data, [0.025, 0.975])
        record["new outcome"] = holds(data["again"], *limits.T)
    return record


def simulate(case: str, number: int) -> Record:
    """Return, for each inference and for the model alone, which statements held."""
    name, outcome = case.split(": ")
    design = DESIGNS[name]
    data = draw(design, outcome, generator(case, number))
    model = skglmmboot.FractionalLogitMixedRegressor(
        formula=f"y ~ x + a + {design.random}",
        n_quadrature=design.n_quadrature,
        **OUTCOMES[outcome],
    )
    inferences = {
        "Wald": skglmmboot.WaldInference(model),
        "jackknife": skglmmboot.JackknifeInference(model),
    }
    if design.is_bootstrapped:
        inferences["bootstrap"] = skglmmboot.BootstrapInference(
            model, n_resamples=N_RESAMPLES, random_state=number
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        record = {
            method: of_inference(inference.fit(data), data, design)
            for method, inference in inferences.items()
        }
        return record | {
            "model": of_model(inferences["Wald"].estimator_, data, outcome)
        }


def rates(runs: pd.DataFrame, method: str) -> Record:
    """Average over the data sets, in percent.

    A width is the median, over that of the central 95% of a normal with the SD that the
    estimates really have.
    """
    table = pd.DataFrame(runs[method].tolist(), dtype=float)
    means = table.mean()
    for name in table.filter(like="width"):
        spread = 2 * 1.96 * table[name.replace("width", "size")].std()
        means[name] = table[name].median() / spread
    return {name: f"{100 * value:.0f}" for name, value in means.items()}


def overview(results: pd.DataFrame, columns: list[str]) -> list[Record]:
    """Return each design's least and greatest rate, over its outcomes and methods."""
    rows = []
    for name in DESIGNS:
        cells = [
            rates(runs.dropna(subset=method), method)
            for case, runs in results.groupby("case")
            for method in METHODS
            if str(case).startswith(f"{name}:") and method in runs.dropna(axis=1)
        ]
        ends = pd.DataFrame(cells).reindex(columns=columns).astype(float)
        spans = {
            column: "–".join(dict.fromkeys(f"{end:.0f}" for end in pair))
            for column, pair in ends.agg(["min", "max"]).items()
        }
        rows += [{"design": name} | spans] * bool(cells)
    return rows


def main() -> None:
    options = parse_options(__doc__)
    cases = [f"{name}: {outcome}" for name in DESIGNS for outcome in OUTCOMES]
    tasks = [(case, n) for n in range(N_DATA_SETS[options.size]) for case in cases]
    results = run(simulate, tasks, "calibration", options)
    for method in METHODS:
        cells = (
            results.reindex(columns=["case", method])
            .dropna()
            .groupby("case", sort=False)
        )
        rows = [{"case": case} | rates(runs, method) for case, runs in cells]
        if rows:
            print_table(f"Statements that held, in percent: {method}", rows)
    print_table("Statements that held, by design", overview(results, STATEMENTS))
    print_table("Sizes and widths, by design", overview(results, SIZES))


if __name__ == "__main__":
    main()
