"""What boosting adds to a fitted model's logits."""

from dataclasses import dataclass
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np

from skglmmboot._input.columns.containers import take_rows
from skglmmboot._input.columns.table import Table
from skglmmboot._model.boosting.columns import TreeColumn, tree_input
from skglmmboot._model.boosting.gaps import Remedy
from skglmmboot._model.boosting.rounds import Round, predict_rounds
from skglmmboot._process import held_warnings
from skglmmboot._typing import Array

# Features never explain more than this leaves of the levels' variance. A judgement,
# since the estimate from held-out levels is noisy.
_LEAST_RATIO = 0.2


class NewLevels(TypedDict):
    """The logits of rows whose level of one factor was not in ``fit``. Fitted state."""

    factor: int
    shift: Array  # of the terms
    # A model of trees alone, and its share beside the mixed model's logits.
    share: float
    intercept: float
    rounds: list[Round]
    # Format 3 has none of the rest.
    inside: NotRequired[list[int]]  # the factors whose levels are new with this one's
    # The share of f that is dropped, since it only tells the training levels apart.
    memorised: NotRequired[float]
    # What these logits' squared error exceeds the fitted variance by. It is negative
    # where the features explain a part of the levels' effects.
    excess: NotRequired[float]


class LevelState(NamedTuple):
    """What is known of each row's levels. The arrays are (factors, rows)."""

    is_unseen: Array  # whether the level is new, or came from ``update_levels``
    effects: Array  # z'b
    variances: Array  # of z'b: the posterior's, or a new level's prior
    priors: Array  # z'Σz


@dataclass(frozen=True)
class Boosting:
    """The fitted trees, and how their features are coded. The fields are pickled."""

    remedies: dict[int, Remedy]  # by position in the training X, like the next
    columns: list[TreeColumn]
    rounds: list[Round]
    new_levels: list[NewLevels]  # a row follows the first for which its level is new
    form: str = "array"  # of the trees' input
    # The terms of the model without trees, less those of the model around them.
    to_linear: Array | None = None

    @property
    def has_trees(self) -> bool:
        return bool(self.rounds) or any(model["rounds"] for model in self.new_levels)

    def matrix(self, table: Table, places: dict[int, int], rows: slice) -> Any:
        """Code rows for the trees; ``places`` maps training columns to the table's."""
        if not self.has_trees:
            return np.empty((table.n_rows, 0))[rows]
        columns = [table.column(places[coding["position"]]) for coding in self.columns]
        with held_warnings():  # the linear part has already warned of these labels
            return tree_input([c.take(rows) for c in columns], self.columns, self.form)

    def forgetting(self, f: Array, terms: Array, is_unseen: Array) -> Array:
        """Return the change in the logits that drops the memorised share of f."""
        share = np.zeros(len(f))
        for model in reversed(self.new_levels):
            share[is_unseen[model["factor"]]] = model.get("memorised", 0.0)
        return share if self.to_linear is None else share * (terms @ self.to_linear - f)

    def for_unseen_levels(
        self, X: Any, f: Array, terms: Array, params: Array, levels: LevelState
    ) -> tuple[Array, Array]:
        """Return the change in the logits of unseen levels, and in their variance.

        ``X`` is the trees' input, ``terms`` is x as (rows, terms), and ``params`` is β.
        Let η be x'β + f(x), after ``forgetting``. With its ``share`` s and its trees g,
        a new level's logit is (1 - s) (η + x'shift) + s g(x). The gap δ from η is the
        prior mean of the level's effect, about which it has κ times the fitted
        variance.

        ``update_levels`` finds the effect b under the fitted prior, and leaves a share
        u of its variance. By the normal posterior under the other prior, the effect is

            (u δ + κ b) / (u + κ (1 - u)),

        which moves smoothly from δ, without any evidence, to b.
        """
        forgotten = self.forgetting(f, terms, levels.is_unseen)
        change, variance = forgotten.copy(), np.zeros(len(f))
        pending = np.ones(len(f))  # the weight that earlier factors leave to this one
        for model in self.new_levels:
            rows = np.flatnonzero(levels.is_unseen[model["factor"]] & (pending > 0))
            if not len(rows):
                continue
            base = f[rows] + forgotten[rows] + terms[rows] @ params
            mixed = base + terms[rows] @ model["shift"]
            trees = predict_rounds(model["rounds"], take_rows(X, rows))
            gap = mixed + model["share"] * (model["intercept"] + trees - mixed) - base

            inside = model.get("inside", [model["factor"]])
            effect, posterior, prior = (
                values[inside][:, rows].sum(axis=0) for values in levels[1:]
            )
            excess, is_varied = model.get("excess", 0.0), prior > 0
            left = np.divide(posterior, prior, np.ones(len(rows)), where=is_varied)
            ratio = np.clip(
                1.0 + excess / np.where(is_varied, prior, np.inf), _LEAST_RATIO, 1.0
            )
            scale = 1.0 / (left + ratio * (1.0 - left))
            weight, gain = pending[rows], ratio * scale - 1.0
            change[rows] += weight * (left * scale * gap + gain * effect)
            variance[rows] += weight * (gain * posterior + max(excess, 0.0))
            pending[rows] *= 1.0 - np.minimum(left * scale, 1.0)
        return change, variance
