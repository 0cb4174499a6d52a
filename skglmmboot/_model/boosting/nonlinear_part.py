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
    """Its fields are fitted state."""

    remedies: dict[int, Remedy]  # by position in the training X, like the next
    columns: list[TreeColumn]
    rounds: list[Round]
    new_levels: list[NewLevels]  # a row follows the first for which its level is new

    @property
    def has_trees(self) -> bool:
        return bool(self.rounds) or any(own["rounds"] for own in self.new_levels)

    def matrix(self, table: Table, places: dict[int, int], rows: slice) -> Array:
        if not self.has_trees:
            return np.empty((table.n_rows, 0))[rows]
        columns = [table.column(places[own["position"]]) for own in self.columns]
        with held_warnings():  # of labels, which the linear part has given
            return tree_matrix([column.take(rows) for column in columns], self.columns)

    def logits(
        self, X: Array, terms: Array, params: Array, is_new: list[Array]
    ) -> Array:
        """``terms`` are the rows' own, and ``is_new`` has a mask for each factor."""
        found, is_open = predict_rounds(self.rounds, X), np.ones(len(X), dtype=bool)
        for own in self.new_levels:
            if (rows := is_open & is_new[own["factor"]]).any():
                mixed = found[rows] + terms[rows] @ (params + own["shift"])
                trees = own["intercept"] + predict_rounds(own["rounds"], X[rows])
                found[rows] = (
                    mixed + own["share"] * (trees - mixed) - terms[rows] @ params
                )
                is_open &= ~rows
        return found
