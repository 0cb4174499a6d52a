"""Held-out error on public data, against LightGBM, GPBoost and simpler models.

Each contender's folds are kept in the output folder, so a run resumes. The peers need
the ``benchmarks`` extra, and take about an hour.
"""

import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import ours
import pandas as pd
import peers
from data import Task, other_half, tuning_half
from sklearn.model_selection import GroupKFold, KFold

sys.path.append(str(Path(__file__).parent.parent / "simulation"))
from harness import Record, parse_options, print_table, run

N_FOLDS = 5
SPLITTERS = {"known": KFold, "new": GroupKFold}
CONTENDERS = {
    "boosted": ours.boosted,
    "splines": ours.splines,
    "no groups": ours.without_groups,
    "scikit-learn": peers.scikit_learn,
    "LightGBM": peers.lightgbm,
    "GPBoost": peers.gpboost,
    "linear": ours.linear,
}


@cache
def tasks() -> dict[str, Task]:
    return {task.name: task for half in (tuning_half, other_half) for task in half()}


def one_fold(case: str, number: int) -> Record:
    name, groups, contender = case.split(" | ")
    task, splitter = tasks()[name], SPLITTERS[groups]
    labels = task.X[task.labels[0]] if groups == "new" else None
    folds = splitter(N_FOLDS, shuffle=True, random_state=0).split(task.X, groups=labels)
    train, test = list(folds)[number]
    with warnings.catch_warnings(action="ignore"):
        predicted = CONTENDERS[contender](task, train, test)
    weights = peers.weights_of(task, test)
    weights = np.ones(len(test)) if weights is None else weights
    squares = (predicted - task.y.to_numpy()[test]) ** 2
    return {"squares": weights @ squares, "weight": weights.sum()}


def report(title: str, errors: pd.DataFrame) -> None:
    rows = []
    for (name, groups), own in errors.iterrows():
        row = {"data": name, "groups": groups, "linear": f"{100 * own['linear']:.2f}"}
        for contender, error in own.drop("linear").items():
            row[contender] = f"{100 * (error / own['linear'] - 1):+.1f}"
        row[own.idxmin()] = f"**{row[own.idxmin()]}**"
        rows.append(row)
    rivals = errors.drop(columns="boosted")
    wins = rivals.gt(errors["boosted"], axis=0)
    first = f"{wins.all(axis=1).sum()} first"
    rows.append({"data": f"wins of {len(wins)}", **wins.sum(), "boosted": first})
    print_table(title, rows)


if __name__ == "__main__":
    options = parse_options(__doc__)
    names, contenders, n_folds = list(tasks()), list(CONTENDERS), N_FOLDS
    if options.size == "smoke":
        names, contenders, n_folds = ["arrest rates"], [*contenders[:4], "linear"], 1
    errors = {}
    for contender in contenders:
        cases = [f"{n} | {groups} | {contender}" for n in names for groups in SPLITTERS]
        folds = [(case, number) for case in cases for number in range(n_folds)]
        runs = run(one_fold, folds, f"contest {contender}", options)
        sums = runs.groupby("case", sort=False).sum()
        sums.index = pd.MultiIndex.from_tuples(c.split(" | ")[:2] for c in sums.index)
        errors[contender] = np.sqrt(sums["squares"] / sums["weight"])
    table = pd.DataFrame(errors)
    tuning = [task.name for task in tuning_half()]
    is_tuning = table.index.get_level_values(0).isin(tuning)
    print("The linear model's RMSE in percentage points, and the others' change in %\n")
    for title, rows in {"Tuning half": is_tuning, "Other half": ~is_tuning}.items():
        if rows.any():
            report(title, table[rows])
