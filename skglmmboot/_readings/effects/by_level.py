"""Means and effects with every row given to one level of a grouping factor, in turn.

That is R's ``coef(model)`` on the outcome's scale. All levels get the same rows, so
they differ only by their random effects, over whose posterior the result is averaged. A
level brings along the levels that it is nested in, and the levels nested in it are new.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from skglmmboot._input.columns.checks import is_integer
from skglmmboot._input.columns.column import Column
from skglmmboot._limits import require_memory
from skglmmboot._messages import listed
from skglmmboot._model.levels.factors import FittedFactor
from skglmmboot._model.prediction.mean import Predictor
from skglmmboot._model.prediction.new_rows import INTEGRATED, NewRows
from skglmmboot._process import held_warnings
from skglmmboot._readings.effects import evaluation
from skglmmboot._readings.scenarios.population import Population
from skglmmboot._readings.scenarios.scenario import Scenario, Variable
from skglmmboot._typing import Array

# Rows times levels for the estimates, and times draws for the intervals, beyond which a
# calibrated sample stands for the rows. Each takes under a second a quantity.
_MOST_FOR_ESTIMATES = 8e5
_MOST_FOR_DRAWS = 2e7
# The least rows of those samples. With more levels, each one's interval is the wider,
# so the sample's error matters the less.
_LEAST_FOR_ESTIMATES = 256
_LEAST_FOR_DRAWS = 12
# Levels times quantities times draws that are held at once, where a table allows that.
_BATCH_NUMBERS = 4_000_000


def find_grouping(scenario: Scenario, key: object) -> Variable | None:
    """Return the grouping factor of this name, or position in X, as a variable."""
    analysis, table = scenario.analysis, scenario.table
    if analysis.transform and (is_integer(key) or key in table.all_names):
        return _of_raw_column(scenario, table.column(table.position(key, "by")))
    name = ":".join(map(str, key)) if isinstance(key, tuple) else key
    for index, factor in enumerate(analysis.model.factors):
        if factor.name == name or factor.positions == (key,):
            return _as_variable(factor.name, index, _fitted_codes(factor))
    return None


def _fitted_codes(factor: FittedFactor) -> dict[object, int]:
    return {label: j for j, label in enumerate(factor.table(factor.effects).index)}


def _as_variable(name: str, index: int, codes: dict[object, int]) -> Variable:
    return Variable(name, -1, levels=list(codes), factor=index, codes=codes)


def _of_raw_column(scenario: Scenario, column: Column) -> Variable | None:
    """Return the factor that a Pipeline makes of a column, under the column's labels.

    That is the factor of the column's name, or else one that divides the rows as it
    does. If the Pipeline recodes the labels, only those in these rows can be known.
    """
    analysis = replace(scenario.analysis, kind="conditional")
    factors = analysis.model.factors
    with held_warnings():  # reading the rows has given them once
        levels = analysis.read(scenario.table.data, scenario.metadata).levels
    named = [j for j, factor in enumerate(factors) if factor.name == column.name]
    for index in named or range(len(factors)):
        is_known = levels[index] >= 0
        labels = column.as_objects()[is_known].tolist()
        pairs = set(zip(labels, levels[index][is_known].tolist(), strict=True))
        codes = dict(sorted(pairs, key=lambda pair: (pair[1], str(pair[0]))))
        fitted = _fitted_codes(factors[index])
        if pairs <= fitted.items() and (named or pairs):
            return _as_variable(column.name, index, fitted)
        is_one_to_one = 1 < len(pairs) == len(set(codes.values()))
        if len(codes) == len(pairs) and (named or is_one_to_one):
            return _as_variable(column.name, index, codes)
    return None


def batches(values: Sequence[object], numbers_each: int) -> list[Sequence[object]]:
    size = max(1, _BATCH_NUMBERS // numbers_each)
    return [values[start : start + size] for start in range(0, len(values), size)]


class LevelAverages:
    """Averages quantities over a population's rows, for each of some levels."""

    def __init__(self, population: Population, variable: Variable) -> None:
        assert variable.factor is not None
        self._index = variable.factor
        self._name = variable.name
        self._codes = variable.codes
        # The rows' own kind applies only to the factors that are crossed with this one.
        analysis = replace(population.analysis, kind="conditional")
        self._likelihood = analysis.model.require_likelihood(
            "A grouping factor in by or within"
        )
        in_one_level = self._levels(
            population.rows, np.zeros_like(population.positions)
        )
        self._analysis = analysis = analysis.averaging(in_one_level)
        n_levels = variable.n_asked
        many = max(int(_MOST_FOR_ESTIMATES / n_levels), _LEAST_FOR_ESTIMATES)
        few = max(
            int(_MOST_FOR_DRAWS / n_levels / max(analysis.n_draws, 1)), _LEAST_FOR_DRAWS
        )
        self._for_estimates = self._sample(population, many)
        self._for_draws = self._sample(self._for_estimates, few)

    def _levels(self, rows: NewRows, codes: Array) -> list[Array]:
        """Return each factor's levels, for rows that belong to these of this one."""
        levels = list(rows.levels)
        finer = self._index
        while child := self._likelihood.children[finer]:
            finer = child[0]
            levels[finer] = np.where(levels[finer] >= 0, INTEGRATED, levels[finer])
        pending = [(self._index, codes)]
        while pending:
            factor, levels[factor] = pending.pop()
            parents = self._likelihood.parents_of(factor)
            pending += [
                (coarser, of_level[levels[factor]]) for coarser, of_level in parents
            ]
        return levels

    def _sample(self, population: Population, size: int) -> Population:
        """Sample rows that reproduce the features' means, and a few levels' means."""
        rows, shares = population.rows, population.shares
        if len(shares) <= size:
            return population
        factor = self._analysis.model.factors[self._index]
        by_effect = np.argsort(factor.effects[:, 0])
        means = []
        for code in by_effect[[len(by_effect) // 2, 0, -1]]:
            in_level = replace(
                rows, levels=self._levels(rows, np.full(len(shares), code))
            )
            predictor = Predictor(in_level, self._analysis.estimate, 1e-6)
            means.append(predictor.moments(rows.features, 0)[0])
        columns = np.hstack([*means, rows.features])[:, : size // 4]
        return population.calibrated_sample(columns, columns[:, 0], size)

    def margins(
        self,
        values: Sequence[object],
        prepare: Callable[[Population], tuple[evaluation.Quantities, Array]],
    ) -> Array:
        """Return predictive margins: (levels, quantities, the estimate and draws).

        The margin of level l under parameters θ is the weighted mean of a quantity q
        over the rows, with each row put in that level: m(θ) = Σ w q(row, l, θ) / Σ w.
        The inference's draws of θ use a small sample of the rows, and are recentred on
        the estimate from a large one: m_small(θ) + m_large(θ̂) - m_small(θ̂).

        ``prepare`` gives the quantities, such as means or effects, for some rows, and
        the (rows, quantities) mask of those that have each.
        """
        if unknown := [value for value in values if value not in self._codes]:
            raise ValueError(
                f"{self._name!r} has no level {listed(unknown)}. Its levels are "
                f"{listed(self._codes)}."
            )
        codes = np.array([self._codes[value] for value in values])
        analysis = self._analysis

        def averages(population: Population, with_draws: bool) -> Array:
            quantities, is_present = prepare(population)
            subject = f"Comparing {len(codes):,} levels of {self._name!r}"
            size = (
                len(codes) * is_present.shape[1] * (1.0 + with_draws * analysis.n_draws)
            )
            require_memory(
                2 * size,
                subject,
                "Ask for fewer levels, or leave out compare and adjust",
            )
            rows, shares = population.rows, population.shares
            repeated = replace(rows, features=rows.features[:, :0]).take(
                np.tile(np.arange(len(shares)), len(codes))
            )
            repeated = replace(
                repeated, levels=self._levels(repeated, np.repeat(codes, len(shares)))
            )
            sets = [analysis.estimate, *(analysis.draws if with_draws else ())]
            sums = [
                evaluation.block_sums(analysis, repeated, quantities, shares, d)
                for d in sets
            ]
            present = shares @ is_present
            present[present <= 0] = np.nan
            return np.concatenate(sums, axis=2) / present[:, None]

        sums = averages(self._for_draws, True)
        if self._for_draws is not self._for_estimates:
            sums += averages(self._for_estimates, False) - sums[..., :1]
        return sums
