"""The boosted model's fit and prediction, in units of one boosting fit's."""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits
from workloads import is_smoke_run, print_table, race

sys.path.insert(0, str(Path(__file__).parent.parent / "contest"))
from data import Task, other_half, tuning_half
from ours import boosted
from peers import scikit_learn


def simulated(n_rows: int) -> Task:
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n_rows, 10))).add_prefix("x")
    X["user"] = rng.integers(n_rows // 50, size=n_rows)
    curve = np.sin(2 * X.x0) + 0.5 * X.x1 * X.x2 + 0.3 * X.x3.abs() - 0.4 * X.x4
    mean = expit(curve + rng.normal(0, 0.7, n_rows)[X.user])
    y = pd.Series(rng.beta(5 * mean, 5 * (1 - mean)))
    return Task(f"{n_rows:,} simulated rows", X, y, ["user"], None)


def measure(task: Task) -> dict[str, object]:
    is_test = np.arange(len(task.y)) % 50 == 0
    rows = task, np.flatnonzero(~is_test), np.flatnonzero(is_test)
    results = race(
        3 if len(task.y) < 100_000 else 1,
        ours=partial(boosted, *rows),
        unit=partial(scikit_learn, *rows),
    )
    seconds, unit = results["ours"][0], results["unit"][0]
    ratio = f"{seconds / unit:.1f}"
    return {"data": task.name, "seconds": f"{seconds:.2f}", "boosting fits": ratio}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if is_smoke_run(__doc__):
        tasks = [simulated(500)]
    else:
        tasks = [*tuning_half(), *other_half(), simulated(1_000_000)]
    with threadpool_limits(1):
        print_table("On one thread", [measure(task) for task in tasks])
