"""The simulation study of Humphrey and Swingley (2018), and its three figures."""

import warnings
from itertools import combinations, combinations_with_replacement, product
from pathlib import Path

import matplotlib.pyplot as plt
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

from skglmmboot import BootstrapInference, FractionalLogitMixedRegressor
from skglmmboot.datasets import make_fractional_mixed

LEVELS = (80, 40, 20, 10)
RHOS = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
STRUCTURES = [
    *(("one", (k,)) for k in LEVELS),
    *(("crossed", pair) for pair in combinations_with_replacement(LEVELS, 2)),
    *(("nested", pair) for pair in combinations(LEVELS, 2)),
]
FIELDS = ("structure", "rows", "features", "correlated", "null", "noise")
CELLS = {
    str(values): dict(zip(FIELDS, values, strict=True))
    for values in product(
        STRUCTURES,
        (1000, 2000),
        (3, 10),
        (False, True),
        (True, False),
        ("beta", "uniform"),
    )
}
METHODS = ("bootstrap", "base", "oracle")


def simulate(case: str, number: int) -> Record:
    cell, rng = CELLS[case], generator(case, number)
    layout, levels = cell["structure"]
    data = make_fractional_mixed(
        cell["rows"],
        cell["features"],
        n_levels=levels,
        crossed=layout != "nested",
        coef=0.0 if cell["null"] else None,
        correlated=cell["correlated"],
        noise=cell["noise"],
        rho=rng.choice(RHOS),
        random_state=rng,
    )
    boot = BootstrapInference(n_resamples=N_RESAMPLES, random_state=rng)
    oracle = FractionalLogitMixedRegressor(groups=[], dispersion="estimate")
    with warnings.catch_warnings():
        # The study is of the paper's method as it stands, whatever it warns of.
        warnings.simplefilter("ignore")
        table = boot.fit(data.X, data.y, groups=data.groups).summary().iloc[1:]
        oracle.fit(np.column_stack([data.X, data.offset]), data.y)
    intervals = (
        table[["lower", "upper"]],
        table[["base_lower", "base_upper"]],
        oracle.summary()[["lower", "upper"]].iloc[1:-1],
    )
    return {
        **{field: cell[field] for field in FIELDS[1:]},
        "factors": len(levels),
        "levels": min(levels),
        "rho": data.rho,
        "width_ratio": table["width_ratio"].mean(),
        **{
            method: 1.0 - covers(ends, data.coef).mean()
            for method, ends in zip(METHODS, intervals, strict=True)
        },
    }


def error_rows(results: pd.DataFrame, by: list[str]) -> list[Record]:
    return [
        {
            **dict(zip(by, key, strict=True)),
            "data sets": len(runs),
            **{method: percent(runs[method]) for method in METHODS},
        }
        for key, runs in results.groupby(by)
    ]


def plot_type_one_error(null: pd.DataFrame, title: str, path: Path) -> None:
    figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
    series = [
        ("bootstrap, all", null, "bootstrap", "tab:green"),
        (
            "bootstrap, 3 features",
            null[null["features"] == 3],
            "bootstrap",
            "goldenrod",
        ),
        (
            "bootstrap, 10 features",
            null[null["features"] == 10],
            "bootstrap",
            "tab:red",
        ),
        ("base model", null, "base", "black"),
        ("oracle", null, "oracle", "tab:gray"),
    ]
    for shift, (label, runs, method, colour) in enumerate(series, -2):
        rates = 100 * runs.groupby("levels")[method].agg(["mean", "sem"])
        x = np.log2(rates.index) + 0.07 * shift
        ax.errorbar(
            x, rates["mean"], 1.96 * rates["sem"], fmt="o", c=colour, label=label
        )
    ax.axhline(5, color="tab:blue", linewidth=1, zorder=0)
    ax.set_xticks(np.log2(LEVELS), map(str, LEVELS))
    ax.set(title=title, ylabel="Type I error (%), with 95% interval", ylim=(0, None))
    ax.set_xlabel(
        "Levels" if null["factors"].max() == 1 else "Levels of the smaller factor"
    )
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)


def plot_widths(beta: pd.DataFrame, path: Path) -> None:
    figure, ax = plt.subplots(figsize=(4.8, 4.2), layout="constrained")
    jitter = generator("jitter").uniform(-0.025, 0.025, len(beta))
    ax.plot(beta["rho"] + jitter, beta["width_ratio"], ".", c="gray", ms=2, alpha=0.4)
    ax.plot(beta.groupby("rho")["width_ratio"].mean(), c="goldenrod", label="mean")
    ax.plot([0, 1], [0, 1], c="tab:green", label="ratio = ρ")
    ax.axhline(1, c="tab:blue", linewidth=1, label="ratio = 1")
    ax.set(xlabel="ρ", ylabel="Bootstrap width / base width", xlim=(0.1, 1))
    ax.legend(loc="lower right", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    options = parse_options(__doc__)
    # A cell of the design has few level counts with one factor, so it repeats more.
    repeats = {1: 48, 2: 4} if options.size == "full" else {1: 1, 2: 1}
    stride = {"smoke": 61, "quick": 3, "full": 1}[options.size]
    tasks = [
        (case, number)
        for number in range(repeats[1])
        for case, cell in list(CELLS.items())[::stride]
        if number < repeats[len(cell["structure"][1])]
    ]
    results = run(simulate, tasks, "paper_study", options)
    null, beta = results[results["null"]], results[results["noise"] == "beta"]

    print_table("Type I error, in percent", error_rows(null, ["factors", "levels"]))
    print_table("The same, by noise", error_rows(null, ["noise"]))
    few = null[null["levels"] == 10]
    print_table("The same, at 10 levels", error_rows(few, ["factors", "features"]))
    print_table(
        "Intervals that miss a non-null coefficient, in percent",
        error_rows(results[~results["null"]], ["factors", "noise"]),
    )
    ratios = beta.groupby("rho")["width_ratio"].mean()
    print_table(
        "Bootstrap width over base width, beta noise",
        [{"ρ": "ratio", **{str(k): f"{v:.3f}" for k, v in ratios.items()}}],
    )

    for count, word in ((1, "one"), (2, "two")):
        title = f"{word.capitalize()} random factor{'s' * (count - 1)}"
        path = options.output / f"type_one_error_{word}.png"
        plot_type_one_error(null[null["factors"] == count], title, path)
    plot_widths(beta, options.output / "interval_width.png")


if __name__ == "__main__":
    main()
