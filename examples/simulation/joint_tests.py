"""The size of a joint test, and the family-wise error of pairwise contrasts."""

import warnings

import numpy as np
from designs import Design, draw
from harness import Record, generator, parse_options, percent, print_table, run

from skglmmboot import BootstrapInference, JackknifeInference

N_DATA_SETS = {"smoke": 1, "quick": 50, "full": 600}
# The three-level factor varies within the groups, or with the last factor.
CASES = {
    "12 groups, within: jackknife": Design("equal", (12, 24)),
    "12 groups, within: bootstrap, robust": Design("equal", (12, 24)),
    "12 groups, within: bootstrap": Design("equal", (12, 24)),
    "12 groups, between: jackknife": Design("equal", (12, 24)),
    "40 groups, within: jackknife": Design("equal", (40, 12)),
    "40 groups, within: bootstrap": Design("equal", (40, 12)),
    "40 groups, between: jackknife": Design("equal", (40, 12)),
    "40 groups, between: bootstrap": Design("equal", (40, 12)),
    "24 × 18 crossed, between: jackknife": Design("crossed", (24, 18)),
}
PAIRS = ["cond[T.b]", "cond[T.c]", "cond[T.b] - cond[T.c]"]


def simulate(case: str, number: int) -> Record:
    name, method = case.split(": ")
    X, y, groups, _, _ = draw(CASES[case], generator(name, number))
    codes = groups.iloc[:, -1] if "between" in name else np.arange(len(y))
    X = X[["row", "outer"]].assign(cond=np.array(list("abc"))[codes % 3])
    inference = JackknifeInference()
    if method != "jackknife":
        inference = BootstrapInference(
            CASES[case].model("estimate"),
            n_resamples=399,
            studentize="robust" if "robust" in method else "model",
            random_state=number,
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        inference.fit(X, y, groups=groups)
        tables = {
            "joint test": inference.joint_test("cond"),
            "holm": inference.contrast(PAIRS, "holm"),
            "max-t": inference.contrast(PAIRS, "max-t"),
        }
    return {name: (table["p_value"] <= 0.05).any() for name, table in tables.items()}


def main() -> None:
    options = parse_options(__doc__)
    tasks = [(case, n) for n in range(N_DATA_SETS[options.size]) for case in CASES]
    results = run(simulate, tasks, "joint_tests", options)
    rows = [
        dict(zip(("design", "method"), str(case).split(": "), strict=True))
        | {name: percent(runs[name]) for name in results.columns[2:]}
        for case, runs in results.groupby("case", sort=False)
    ]
    print_table("False rejections at 5%, in percent", rows)


if __name__ == "__main__":
    main()
