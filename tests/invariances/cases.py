"""Small data with a model for them. A new kind of model is one entry in a list here.

Columns are known by their roles, whatever a case calls them: the features z (whole
numbers), x, a (three categories) and t (boolean); the factors g and h; k successes in
n trials, with the share y; and the offset o.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.special import expit

FEATURES = ("z", "x", "a", "t")
ROLES = (*FEATURES, "g", "h", "k", "n", "y", "o")

LIBRARIES = {
    "pandas": lambda X: X,
    "polars": lambda X: pl.from_arrow(LIBRARIES["pyarrow"](X)),
    "pyarrow": lambda X: pa.Table.from_pandas(X, preserve_index=False),
}

# z is always the first term and interacts with nothing, so its test survives any
# recoding of the others. Each part spans the same space when x is shifted or scaled.
FIXED = [
    "{z} + {x} + {a} + {t}",
    "{z} + {a} * {x} + {t}",
    "{z} + {a} * {t} + {x}",
    "{z} + {t} / {x} + {a}",
    "{z} + {a} / {x} + {t}",
    "scale({z}) + bs({x}, df=4) + {a} + {t}",
    "log({z}) + ns({x}, df=2) + {a} + {t}",
    "center({z}) + poly({x}, 2) + {a} + {t}",
    "I({z} * {z} / 1000) + {x} + I({x}^2) + {a} + {t}",
    "ifelse({z} > 50, {z} - 50, 0) + {x} + {a} + I(!{t})",
]


@dataclass(frozen=True)
class Random:
    """A random part, as a formula and, where they can say it, as parameters."""

    formula: str
    groups: str = ""
    slopes: str = ""
    covariance: str = "full"


RANDOM = [
    Random("(1 | {g})", "g"),
    Random("(1 + {x} | {g})", "g", "x"),
    Random("(1 + {x} || {g})", "g", "x", "diagonal"),
    Random("(1 + {t} | {g})", "g", "t"),
    Random("(1 | {g}) + (1 | {h})", "gh"),
    Random("(1 | {g} / {h})"),
]


@dataclass(frozen=True)
class Case:
    seed: int
    random: Random
    fixed: str | None  # None: no formula
    frame: pd.DataFrame = field(repr=False)  # by role; its index identifies the rows
    params: dict = field(default_factory=dict)
    trials: str | None = None  # "cbind", "parameter" or "argument"
    offset: str | None = None  # "formula", "parameter" or "argument"
    pipeline: str | None = None  # "inside" or "outside" an inference
    levels: tuple = ("p", "q", "r")  # of a, in the order in which readings ask
    names: dict = field(default_factory=dict)  # by role
    coding: str = "{}"  # what a formula wraps around a
    store: Callable | None = None  # the last step from a frame to the user's X
    training: pd.DataFrame | None = field(default=None, repr=False)  # if not frame

    def _repr_pretty_(self, printer, cycle):
        printer.text(repr(self))  # Hypothesis would print the frames too

    def but(self, **changes):
        return replace(self, **changes)

    def name(self, role):
        return self.names.get(role, role)

    def formula(self):
        quoted = {r: f"`{self.names[r]}`" if r in self.names else r for r in ROLES}
        quoted["a"] = self.coding.format(quoted["a"])
        left = "cbind({k}, {n} - {k})" if self.trials == "cbind" else "{y}"
        offset = " + offset({o})" if self.offset == "formula" else ""
        return f"{left} ~ {self.fixed}{offset} + {self.random.formula}".format(**quoted)

    def parameters(self):
        params = dict(self.params)
        if self.fixed:
            params["formula"] = self.formula()
        else:
            params["groups"] = [self.name(role) for role in self.random.groups]
            params["random_slopes"] = [self.name(r) for r in self.random.slopes] or None
            params["covariance"] = self.random.covariance
        if self.trials == "parameter":
            params["trials"] = self.name("n")
        if self.offset == "parameter":
            params["offset"] = self.name("o")
        return params

    def X(self, rows):
        if not self.fixed:  # every other column would be a feature
            roles = [*FEATURES, *self.random.groups]
            roles += ["n"] * (self.trials == "parameter")
            roles += ["o"] * (self.offset == "parameter")
            rows = rows[roles]
        X = rows.drop(columns="weight", errors="ignore").rename(columns=self.names)
        return self.store(X) if self.store else X

    def y(self, rows):
        return None if self.fixed else rows["y"].to_numpy()

    def offsets(self, rows):
        return {"offset": rows["o"].to_numpy()} if self.offset == "argument" else {}

    def weights(self, rows):
        columns = ["n"] * (self.trials == "argument") + ["weight"] * ("weight" in rows)
        if not columns:
            return {}
        return {"sample_weight": rows[columns].prod(axis=1, skipna=False).to_numpy()}


def make_frame(seed):
    """Every a × t cell in each of 14 to 16 groups, with variances well above zero."""
    rng = np.random.RandomState(seed)
    n_groups = rng.randint(14, 17)
    g, cell = np.divmod(np.arange(12 * n_groups), 12)
    a, t = cell % 3, cell % 2 == 1
    h = np.concatenate([rng.permutation(12) % 6 for _ in range(n_groups)])
    size = len(g)
    # Sixteenths are exact in float32 and as decimals.
    x, o = np.round(16 * rng.normal(0, [[1], [0.3]], (2, size))) / 16
    z, n = rng.randint(18, 100, size), rng.randint(8, 30, size)
    by_g = rng.normal(0, 0.6, (3, n_groups))[:, g]
    predictor = o + 0.01 * (z - 50) + 0.4 * x + 0.3 * (a - 1) - 0.3 * t
    predictor += 0.8 * (x * (z - 58) > 0) - 0.4  # for trees to find
    predictor += by_g[0] + by_g[1] * x + by_g[2] * t + rng.normal(0, 0.5, 6)[h]
    k = rng.binomial(n, expit(predictor + rng.normal(0, 0.4, size)[6 * g + h]))
    a, h = np.array(list("pqr"))[a], np.array(list("ABCDEF"))[h]
    columns = dict(zip(ROLES, (z, x, a, t, g, h, k, n, k / n, o), strict=True))
    return pd.DataFrame(columns).iloc[rng.permutation(size)].reset_index(drop=True)


# Hypothesis starts with its simplest example. Refusing it keeps a short run varied.
seeds = st.integers(0, 2**31).filter(bool)


@st.composite
def cases(draw, formula=None):
    seed = draw(seeds)
    if formula is None:
        formula = draw(st.sampled_from([True, False, True]))
    ways = ["parameter", None, "argument"]
    return Case(
        seed,
        draw(st.sampled_from([r for r in RANDOM if formula or r.groups])),
        draw(st.sampled_from(FIXED)) if formula else None,
        make_frame(seed),
        {"dispersion": "estimate"},
        trials=draw(st.sampled_from(ways + ["cbind"] * formula)),
        offset=draw(st.sampled_from(ways + ["formula"] * formula)),
        pipeline=draw(st.sampled_from([None, "inside", "outside"])),
    )


def for_all(*, times=1, **strategies):
    """``given``, for examples that take up to a second: fewer, and never shrunk."""
    budget = settings(
        max_examples=times * max(1, settings().max_examples // 25),
        phases=[Phase.explicit, Phase.generate],
    )
    return lambda test: budget(given(**strategies)(test))
