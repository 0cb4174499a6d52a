"""What boosting adds to a fitted model's logits."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from skglmmboot._input.columns.table import Table
from skglmmboot._model.boosting.columns import TreeColumn, tree_matrix
from skglmmboot._model.boosting.gaps import Remedy
from skglmmboot._model.boosting.rounds import Round, predict_rounds
from skglmmboot._process import held_warnings
from skglmmboot._typing import Array


class NewLevels(TypedDict):
    """The logits of rows whose level of one factor is new. It is fitted state."""

    factor: int
    shift: Array  # of the terms
    # A model of trees alone, and its share beside the mixed model's logits.
    share: float
    intercept: float
    rounds: list[Round]


@dataclass(frozen=True)
class Boosting:
    """The fitted trees, and how their features are coded. The fields are pickled."""

    remedies: dict[int, Remedy]  # by position in the training X, like the next
    columns: list[TreeColumn]
    rounds: list[Round]
    new_levels: list[NewLevels]  # a row follows the first for which its level is new

    @property
    def has_trees(self) -> bool:
        return bool(self.rounds) or any(model["rounds"] for model in self.new_levels)

    def matrix(self, table: Table, places: dict[int, int], rows: slice) -> Array:
        """Code rows for the trees; ``places`` maps training columns to the table's."""
        if not self.has_trees:
            return np.empty((table.n_rows, 0))[rows]
        columns = [table.column(places[coding["position"]]) for coding in self.columns]
        with held_warnings():  # the linear part has already warned of these labels
            return tree_matrix([column.take(rows) for column in columns], self.columns)

    def logits(
        self, X: Array, terms: Array, params: Array, is_new: list[Array]
    ) -> Array:
        """Return what boosting adds to each row's linear logit x'β.

        For known levels that is the trees' f(x). For a new level, with s its ``share``
        and g its model of trees alone, the whole logit is

            (1 - s) (f(x) + x'(β + shift)) + s g(x)

        ``X`` is the trees' matrix, ``terms`` is x as (rows, terms), ``params`` is β,
        and ``is_new`` has a mask of rows for each factor.
        """
        added = predict_rounds(self.rounds, X)
        is_pending = np.ones(len(X), dtype=bool)
        for model in self.new_levels:
            if (rows := is_pending & is_new[model["factor"]]).any():
                mixed = added[rows] + terms[rows] @ (params + model["shift"])
                trees = model["intercept"] + predict_rounds(model["rounds"], X[rows])
                added[rows] = (
                    mixed + model["share"] * (trees - mixed) - terms[rows] @ params
                )
                is_pending &= ~rows
        return added
