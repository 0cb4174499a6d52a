"""The benchmarks' data, and the way they are timed and printed."""

import argparse
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from skglmmboot import FractionalLogitMixedRegressor
from skglmmboot.datasets import make_fractional_mixed

sys.path.append(str(Path(__file__).parent.parent / "tools"))
from tables import print_table as print_table


class Shape(NamedTuple):
    rows: int
    features: int
    levels: tuple[int, ...]
    slopes: int = 0  # the first features have them, on every factor
    # Or "unbalanced", "nested", "one giant", "factorial", "schools" or "ratings".
    layout: str = "balanced"

    def scaled(self, factor: float) -> "Shape":
        levels = tuple(max(10, round(factor * count)) for count in self.levels)
        return self._replace(rows=max(300, round(factor * self.rows)), levels=levels)

    def __str__(self) -> str:
        levels = " × ".join(f"{count:,}" for count in self.levels)
        extras = f", {self.slopes} random slopes" * bool(self.slopes)
        extras += f", {self.layout}" * (self.layout != "balanced")
        return f"{self.rows:,} rows, {self.features} features, {levels} levels{extras}"


SMALL = {
    "A": Shape(1000, 3, (40,)),
    "B": Shape(2000, 10, (80,)),
    "C": Shape(2000, 10, (80, 20)),
    "D": Shape(2000, 3, (40,), slopes=1),
}
TINY = Shape(500, 3, (100,))
# Subjects × items, with the three slopes of a 2 × 2 design on both.
MAXIMAL = Shape(48 * 32, 3, (48, 32), slopes=3, layout="factorial")
# Pupils mostly stay with the 25 teachers of one school; items have Zipf's popularity.
PUPILS = Shape(100_000, 5, (20_000, 5000), layout="schools")
RATINGS = Shape(300_000, 5, (20_000, 8000), layout="ratings")


class Workload(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    groups: np.ndarray  # a column per factor
    slopes: int

    @classmethod
    def of(cls, shape: Shape) -> "Workload":
        if shape.layout == "factorial":
            return cls._factorial(shape)
        if shape.layout in ("schools", "ratings"):
            return cls._sparse(shape)
        X, y, groups = make_fractional_mixed(
            shape.rows,
            shape.features,
            n_levels=shape.levels,
            crossed=shape.layout != "nested",
            balanced=shape.layout != "unbalanced",
            slope_sd=0.5 * shape.slopes,
            coef=np.linspace(-1, 1, shape.features) / np.sqrt(shape.features),
            random_state=0,
            return_X_y_groups=True,
        )
        groups = groups.reshape(len(y), -1)
        if shape.layout == "one giant":
            # One group holds half the rows, and a tenth of the rows stand alone.
            groups[::2] = 0
            groups[1::10, 0] = shape.levels[0] + np.arange(len(y[1::10]))
        return cls(X, y, groups, shape.slopes)

    @classmethod
    def _factorial(cls, shape: Shape) -> "Workload":
        rng = np.random.default_rng(0)
        groups = np.indices(shape.levels).reshape(2, -1)
        a, b = groups.sum(axis=0) % 2 - 0.5, (groups // 2).sum(axis=0) % 2 - 0.5
        z = np.column_stack([np.ones(len(a)), a, b, a * b])
        effects = np.array([0.0, 0.5, 0.3, 0.2]) + sum(
            rng.normal(0, [0.8, 0.4, 0.4, 0.4], (codes.max() + 1, 4))[codes]
            for codes in groups
        )
        mean = expit((z * effects).sum(axis=1))
        return cls(z[:, 1:], rng.beta(2 * mean, 2 * (1 - mean)), groups.T, shape.slopes)

    @classmethod
    def _sparse(cls, shape: Shape) -> "Workload":
        rng, (n_first, n_second) = np.random.default_rng(0), shape.levels
        first = np.arange(shape.rows) % n_first
        if shape.layout == "schools":
            moved = rng.integers(n_first, size=shape.rows)
            school = np.where(rng.random(shape.rows) < 0.05, moved, first) % max(
                1, n_second // 25
            )
            second = 25 * school + rng.integers(25, size=shape.rows)
        else:
            popularity = 1 / np.arange(10, n_second + 10)
            second = rng.choice(n_second, shape.rows, p=popularity / popularity.sum())
        X = rng.normal(size=(shape.rows, shape.features))
        z = np.column_stack([np.ones(shape.rows), 0.5 * X[:, : shape.slopes]])
        predictor = X @ np.linspace(-0.5, 0.5, shape.features)
        for codes, sd in ((first, 1.0), (second, 0.6)):
            effects = rng.normal(0, sd, (codes.max() + 1, z.shape[1]))
            predictor += (z * effects[codes]).sum(axis=1)
        mean = expit(predictor)
        return cls(
            X, rng.beta(mean, 1 - mean), np.column_stack([first, second]), shape.slopes
        )

    def model(self, **params: Any) -> FractionalLogitMixedRegressor:
        return FractionalLogitMixedRegressor(
            random_slopes=list(range(self.slopes)) or None, **params
        )

    def fit(self, estimator: Any) -> Any:
        return estimator.fit(self.X, self.y, groups=self.groups)

    def resampled(self, rows: np.ndarray, labels: np.ndarray) -> "Workload":
        groups = labels.reshape(len(rows), -1)
        return Workload(self.X[rows], self.y[rows], groups, self.slopes)

    def table(self) -> pd.DataFrame:
        features = {f"x{j}": column for j, column in enumerate(self.X.T)}
        labels = {
            f"g{j}": pd.Categorical(g.astype(str)) for j, g in enumerate(self.groups.T)
        }
        return pd.DataFrame({"y": self.y, **features, **labels})

    def formula(self) -> str:
        fixed = [f"x{j}" for j in range(self.X.shape[1])]
        effects = " + ".join(["1", *fixed[: self.slopes]])
        random = [f"({effects} | g{j})" for j in range(self.groups.shape[1])]
        return "y ~ " + " + ".join(fixed + random)


def is_smoke_run(description: str | None) -> bool:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--smoke", action="store_true", help="tiny sizes, to check it runs"
    )
    return parser.parse_args().smoke


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def race(rounds: int, **contenders: Callable[[], Any]) -> dict[str, tuple[float, Any]]:
    """Take turns, so that a drifting machine slows all alike; give median times."""
    runs = [
        {name: timed(work) for name, work in contenders.items()} for _ in range(rounds)
    ]
    return {
        name: (float(np.median([run[name][0] for run in runs])), runs[0][name][1])
        for name in contenders
    }
