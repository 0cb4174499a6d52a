"""The data behind pbkrtest's answers, and behind R's comparisons of models."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

RANDOM_PARTS = ["(1 | g)", "(1 | g / a)", "(a | g)", "(1 | g) + (1 | h)"]
NESTED_MODELS = [
    "1 + (1 | g)",
    "x + (1 | g)",
    "x + (1 | g) + (1 | h)",
    "x + (x | g) + (1 | h)",
    "x + a + (x | g) + (1 | h)",
]
LEFT_SIDES = ["hit", "cbind(k, n - k)"]


def make_trials():
    rng = np.random.RandomState(1)
    g, h, _ = np.indices((30, 10, 2)).reshape(3, -1)
    x, n = rng.normal(size=len(g)), rng.randint(2, 8, len(g))
    logits = (
        rng.normal(0, 0.8, 30)[g]
        + rng.normal(0, 0.5, 10)[h]
        + rng.normal(0.3, 0.5, 30)[g] * x
    )
    mean, a = 1 / (1 + np.exp(-logits)), rng.choice(list("pqr"), len(g))
    outcomes = {"k": rng.binomial(n, mean), "hit": rng.binomial(1, mean)}
    return pd.DataFrame({"g": g, "h": h, "x": x, "a": a, "n": n, **outcomes})


def make_plots():
    """Let a vary within the groups g, and b between them; lose a third of the rows."""
    rng = np.random.RandomState(3)
    g, a, h = np.indices((10, 3, 6)).reshape(3, -1)
    z = rng.normal(0, 1.5, 10)[g] + rng.normal(0, 1, 30)[3 * g + a] + 0.5 * a
    z += rng.normal(0, 1, 6)[h] + 0.5 * (g % 3) + rng.normal(size=len(g))
    letters = np.array(list("pqr"))
    rows = pd.DataFrame({"g": g, "h": h, "a": letters[a], "b": letters[g % 3], "z": z})
    is_kept = rng.rand(len(g)) < np.where(g < 4, 0.45, 0.85)
    return rows[is_kept].assign(y=0.5 + 1e-4 * rows["z"])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    make_plots().to_csv(folder / "plots.csv", index=False)
    (folder / "random.txt").write_text("\n".join(RANDOM_PARTS) + "\n")
    make_trials().to_csv(folder / "trials.csv", index=False)
    (folder / "right.txt").write_text("\n".join(NESTED_MODELS) + "\n")
    (folder / "left.txt").write_text("\n".join(LEFT_SIDES) + "\n")
