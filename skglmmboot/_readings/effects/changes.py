"""How each column changes the rows' features, and so each row's expected outcome."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skglmmboot._model.prediction.mean import Predictor
from skglmmboot._model.prediction.new_rows import NewRows
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.effects import evaluation
from skglmmboot._readings.effects.control_variate import Tile
from skglmmboot._readings.effects.estimability import Contribution
from skglmmboot._readings.scenarios.scenario import Scenario, Variable
from skglmmboot._readings.scenarios.slopes import Slopes
from skglmmboot._typing import Array


@dataclass(frozen=True)
class FeatureChanges:
    """Some rows' features, and how each variable changes them."""

    base: Array  # before any column was set
    features: Array
    # Per variable: the features' tangent, or the features at each of its levels.
    moves: list[list[Array]]
    # (rows, effects). A row that misses a column has no slope in it.
    is_present: Array

    @classmethod
    def of(
        cls, scenario: Scenario, variables: list[Variable], slopes: Slopes, base: Array
    ) -> Self:
        moves, is_present = [], []
        for variable in variables:
            if variable.levels:
                moves.append(
                    [scenario.at(variable, v).features for v in variable.levels]
                )
                is_present += [np.ones(len(base), dtype=bool)] * len(
                    variable.effect_names
                )
            else:
                moves.append([slopes.tangent(scenario, variable)])
                is_present.append(~np.isnan(scenario.numbers(variable.position)))
        return cls(base, scenario.features, moves, np.column_stack(is_present))

    @property
    def cases(self) -> list[Contribution]:
        """Describe each effect for the check of estimability."""
        cases = []
        for first, *others in self.moves:
            contrasts = [Contribution(self.base, [first, other]) for other in others]
            cases += contrasts or [Contribution(self.base, [self.features], first)]
        return cases

    def sums(self, analysis: Analysis, rows: NewRows, shares: Array) -> Array:
        """Return the effects' ``weighted_sums``, with contrasts from cells' means."""
        if not (analysis.draws and analysis.draws[0].n_term_steps):
            return evaluation.weighted_sums(analysis, rows, self, shares)
        tangents = [moves for moves in self.moves if not moves[1:]]
        cells = [cell for moves in self.moves if moves[1:] for cell in moves]
        slopes, means = list[Array](), list[Array]()
        if tangents:
            slopes += list(
                evaluation.weighted_sums(
                    analysis, rows, replace(self, moves=tangents), shares
                )
            )
        if cells:
            means += list(evaluation.weighted_means(analysis, rows, cells, shares))
        sums = []
        for _, *others in self.moves:
            first = means.pop(0) if others else slopes.pop(0)
            sums += [means.pop(0) - first for _ in others] or [first]
        return np.array(sums)

    def __call__(self, predictor: Predictor, tile: Tile) -> Iterator[Array]:
        """Yield each effect on the proportion scale, as (rows, draws).

        It is ∂E[μ]/∂x for a continuous column, and for a category the discrete change
        E[μ | level] - E[μ | reference].
        """
        features = self.features[tile]
        needs_base = any(len(moves) < 3 for moves in self.moves)
        moments = (
            predictor.moments(features, predictor.derivative_order)
            if needs_base
            else []
        )
        for moves in self.moves:
            first, *others = (move[tile] for move in moves)
            if not others:
                yield predictor.derivative(features, first, moments)
                continue
            is_first = (first == features).all(axis=1, keepdims=True)
            if len(others) == 1 and (is_first | (others[0] == features)).all():
                # Each row is at one of the two levels already.
                flipped = predictor.moments(np.where(is_first, others[0], first), 0)[0]
                flipped -= moments[0]
                yield flipped * np.where(is_first, 1.0, -1.0)
                continue
            reference = predictor.moments(first, 0)[0]
            for other in others:
                yield predictor.moments(other, 0)[0] - reference
