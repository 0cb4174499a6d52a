"""The designs whose coverage is simulated. Every factor's intercepts have SD 1."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from skglmmboot import FractionalLogitMixedRegressor

SLOPE_SD = 0.5


@dataclass(frozen=True)
class Design:
    layout: str  # "equal", "unequal", "nested", "crossed" or "repeated"
    shape: tuple[int, ...]
    rho: float = 0.6  # the noise, as a share of a coin flip's SD
    trials: int = 0  # makes y binomial, with that many trials as its weight
    at_bounds: float = 0.0
    slopes: bool = False  # of ``row``, on every factor
    row_coefficient: float = 0.8
    n_treated: int = 0  # makes ``outer`` a dummy
    within: float = 0.0  # the share of the variance of ``outer`` that is by row

    @property
    def is_binomial(self) -> bool:
        return self.rho == 1 or self.trials > 0

    def model(self, dispersion: float | str) -> FractionalLogitMixedRegressor:
        slopes = ["row"] if self.slopes else None
        return FractionalLogitMixedRegressor(
            dispersion=dispersion, random_slopes=slopes
        )


class Sample(NamedTuple):
    X: pd.DataFrame
    y: np.ndarray
    groups: pd.DataFrame
    params: np.ndarray
    random_part: np.ndarray  # of each row's linear predictor


DESIGNS = {
    "10 groups × 50": Design("equal", (10, 50)),
    "20 × 25, 30% at the bounds": Design("equal", (20, 25), at_bounds=0.3),
    "15 very unequal groups": Design("unequal", (15, 40)),
    "100 × 5, low noise": Design("equal", (100, 5), rho=0.3),
    "40 × 25": Design("equal", (40, 25)),
    "60 × 10, binary": Design("equal", (60, 10), rho=1.0),
    "4 of 40 groups treated": Design("equal", (40, 12), n_treated=4),
    "300 × 4, linearised": Design("equal", (300, 4)),
    "30 persons twice, an effect per row": Design("repeated", (30, 2), trials=40),
    "12 schools × 4 classes × 10": Design("nested", (12, 4, 10)),
    "20 schools, nearly school-level": Design("nested", (20, 4, 8), within=0.01),
    "24 subjects × 12 items": Design("crossed", (24, 12)),
    "24 × 12, nearly item-level": Design("crossed", (24, 12), within=0.002),
    "30 × 16, slopes on both": Design("crossed", (30, 16), slopes=True),
    "30 × 20 crossed, binary": Design("crossed", (30, 20), 1.0, row_coefficient=2.0),
}


def _labels(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    """Give the factor of the term ``inner`` first, and that of ``outer`` last."""
    grid = np.indices(design.shape).reshape(len(design.shape), -1)
    if design.layout == "crossed":
        return pd.DataFrame({"subject": grid[0], "item": grid[1]})
    if design.layout in ("nested", "repeated"):
        names = ["class", "school"] if design.layout == "nested" else ["row", "person"]
        inner = grid[0] * design.shape[1] + grid[1]
        return pd.DataFrame(dict(zip(names, [inner, grid[0]], strict=True)))
    if design.layout == "unequal":
        n_groups, mean_size = design.shape
        sizes = np.ceil(mean_size * rng.lognormal(-0.7, 1.2, n_groups)).astype(int)
        return pd.DataFrame({"group": np.repeat(np.arange(n_groups), sizes)})
    return pd.DataFrame({"group": grid[0]})


def draw(design: Design, rng: np.random.Generator) -> Sample:
    groups = _labels(design, rng)
    codes, n_rows = list(groups.to_numpy().T), len(groups)

    def by_level(levels: np.ndarray) -> np.ndarray:
        return rng.normal(size=levels.max() + 1)[levels]

    X = pd.DataFrame(rng.normal(size=(n_rows, 2)), columns=["row", "row null"])
    X["inner"] = by_level(codes[0])
    X["outer"] = np.sqrt(1 - design.within) * by_level(codes[-1])
    X["outer"] += np.sqrt(design.within) * rng.normal(size=n_rows)
    if design.n_treated:
        X["outer"] = 1.0 * (codes[-1] < design.n_treated)
    if design.layout == "repeated":
        X["row null"] = np.arange(n_rows) % 2.0
    random_part = sum(map(by_level, codes))
    if design.slopes:
        random_part += SLOPE_SD * sum(map(by_level, codes)) * X["row"].to_numpy()
    params = np.array([0.3, design.row_coefficient, 0.0, 0.0, 0.5])
    mean = special.expit(params[0] + X.to_numpy() @ params[1:] + random_part)
    y = 1.0 * (rng.random(n_rows) < mean)
    if size := design.rho**-2 - 1:
        inside = rng.beta(mean * size, (1 - mean) * size)
        y = np.where(rng.random(n_rows) < design.at_bounds, y, inside)
    if design.trials:
        y = rng.binomial(design.trials, mean) / design.trials
    return Sample(X, y, groups, params, random_part)
