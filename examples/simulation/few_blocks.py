"""WaldInference on designed experiments: the size of its F test, and its coverage."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import Record, covers, generator, parse_options, print_table, run
from scipy import special

from skglmmboot import FractionalLogitMixedRegressor, WaldInference

N_DATA_SETS = {"smoke": 1, "quick": 50, "full": 600}


class Design(NamedTuple):
    """Treatments ``t`` have no effect."""

    shape: tuple[int, int, int]  # of the indices block, i and j
    treatment: str
    sds: dict[str, float]  # by the columns of a level; "slope" is t's, by block
    random: str


BLOCKS = Design((4, 12, 1), "i", {"block": 0.5}, "(1 | block)")
SPLIT = Design((4, 4, 5), "i", {"block": 0.5, "block i": 0.4}, "(1 | block / i)")
ARMS = Design((8, 10, 1), "block % 2", {"block": 0.5}, "(1 | block)")
CROSSED = Design((6, 9, 1), "i % 3", {"block": 0.5, "i": 0.4}, "(1 | block) + (1 | i)")
SLOPES = Design((8, 12, 1), "i % 2", {"block": 0.5, "slope": 0.6}, "(1 + t | block)")
DESIGNS = {
    "4 blocks × 12 treatments": BLOCKS,
    "split plot, 4 × 4 × 5": SPLIT,
    "8 groups in two arms": ARMS,
    "6 × 9 crossed, 3 kinds of item": CROSSED,
    "8 groups with slopes": SLOPES,
    "60 pairs, SD 1.5": Design((60, 2, 1), "block % 2", {"block": 1.5}, "(1 | block)"),
    "slopes left out": SLOPES._replace(random="(1 | block)"),
    "block × treatment left out": SPLIT._replace(random="(1 | block)"),
}
# The trials behind a share, and the times that each row is repeated.
OUTCOMES = {"shares": (0, 1), "counts of 20": (20, 1), "binary, 4 each": (1, 4)}


def draw(design: Design, outcome: str, rng: np.random.Generator) -> pd.DataFrame:
    trials, repeats = OUTCOMES[outcome]
    indices = np.indices(design.shape).reshape(3, -1).T.repeat(repeats, axis=0)
    rows = pd.DataFrame(indices, columns=["block", "i", "j"])
    treatment, logits = rows.eval(design.treatment), np.full(len(rows), -0.5)
    for columns, sd in design.sds.items():
        codes = rows.groupby(columns.replace("slope", "block").split()).ngroup()
        size = treatment - 0.5 if columns == "slope" else 1.0
        logits += size * rng.normal(0, sd, codes.max() + 1)[codes]
    mean = special.expit(logits)
    y = (
        rng.binomial(trials, mean) / trials
        if trials
        else rng.beta(15 * mean, 15 * (1 - mean))
    )
    return rows.assign(t=treatment.astype(str), y=y, n=max(trials, 1))


def simulate(case: str, number: int) -> Record:
    name, outcome = case.split(": ")
    rows = draw(DESIGNS[name], outcome, generator(case, number))
    model = FractionalLogitMixedRegressor(
        formula=f"y ~ t + {DESIGNS[name].random}",
        trials="n",
        dispersion="estimate" if outcome == "shares" else 1.0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        wald = WaldInference(model).fit(rows)
        p_value = wald.joint_test("t")["p_value"].item()
    # A separated treatment has no interval, and counts for nothing.
    intervals = wald.conf_int_[1:][np.isfinite(wald.pvalues_[1:])]
    return {
        "rejects": float(p_value <= 0.05) if np.isfinite(p_value) else None,
        "covers": covers(intervals, 0.0).mean() if len(intervals) else None,
    }


def main() -> None:
    options = parse_options(__doc__)
    cases = [f"{name}: {outcome}" for name in DESIGNS for outcome in OUTCOMES]
    tasks = [(case, n) for n in range(N_DATA_SETS[options.size]) for case in cases]
    rows: dict[str, dict[str, str]] = {}
    for case, runs in run(simulate, tasks, "few_blocks", options).groupby(
        "case", sort=False
    ):
        name, outcome = str(case).split(": ")
        size, coverage = 100 * runs[["rejects", "covers"]].astype(float).mean()
        rows.setdefault(name, {"design": name})[outcome] = f"{size:.1f}; {coverage:.1f}"
    print_table("Size of the 5% F test; coverage of 95% intervals", list(rows.values()))


if __name__ == "__main__":
    main()
