"""The cells that ``by`` and ``within`` ask for: columns, and the values to set."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from skglmmboot._input.columns import checks
from skglmmboot._input.summaries import FEW_VALUES
from skglmmboot._messages import listed
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.effects import by_level
from skglmmboot._readings.effects.families import Columns
from skglmmboot._readings.scenarios.population import Population
from skglmmboot._readings.scenarios.scenario import Settings, Variable
from skglmmboot._readings.scenarios.ties import warn_of_ties
from skglmmboot._readings.scenarios.variables import find_variable, find_variables
from skglmmboot._typing import Array

# Columns, each with the values to set it to.
Grid = list[tuple[Variable, Sequence[object]]]


class Request:
    """The rows of X, and the columns that may be set in them."""

    def __init__(
        self, population: Population, X: object, reference: Mapping[object, object]
    ) -> None:
        self._X = X
        self.population = population
        self.scenario = population.scenario
        self.variables = find_variables(self.scenario, reference)

    def variable(self, key: object, argument: str) -> Variable:
        """Find a column; or else a grouping factor, where ``argument`` takes one."""
        try:
            variable = find_variable(key, self.variables, self._X, argument)
        except ValueError as error:
            factors = self.scenario.analysis.model.factors
            if argument not in ("by", "within") or not factors:
                raise
            if factor := by_level.find_grouping(self.scenario, key):
                return factor
            names = listed(factor.name for factor in factors)
            raise ValueError(f"{error} The grouping factors are {names}.") from None
        warn_of_ties(self.scenario, self.variables, [variable])
        return variable

    def grid(self, by: Any, argument: str = "by") -> Grid:
        """Read columns, or a dict of columns and their values."""
        if not isinstance(by, Mapping):
            by = dict.fromkeys(by if isinstance(by, list | tuple) else [by])
        grid: Grid = []
        for key, given in by.items():
            variable = self.variable(key, argument)
            values = variable.levels
            if given is not None:
                values = list(given) if np.ndim(given) else [given]
            if values is None:
                numbers = self.scenario.numbers(variable.position)
                values = np.unique(numbers[~np.isnan(numbers)]).tolist()
                if len(values) > FEW_VALUES:
                    raise ValueError(
                        f"{argument} names {key!r}, which is continuous. Give its "
                        f"values, as in {argument}={{{key!r}: [low, high]}}."
                    )
            is_whole = len(values) > 0 and not any(map(pd.isna, values))
            checks.require(is_whole, argument, "free of missing values", by)
            grid.append((replace(variable, n_asked=len(values)), values))
        checks.require(grid, argument, "at least one column", by)
        return grid


def split_factor(grid: Grid) -> tuple[int | None, Grid]:
    """Return the place of the grid's grouping factor, if any, and its other columns."""
    places = [j for j, (variable, _) in enumerate(grid) if variable.factor is not None]
    if places[1:]:
        raise ValueError(
            "by and within take one grouping factor at a time. A nested factor's "
            "levels bring their parents along."
        )
    others = [column for column in grid if column[0].factor is None]
    return next(iter(places), None), others


def grid_order(grid: Grid, place: int) -> Array:
    """Reorder cells in which the column at ``place`` is slowest, as the grid's."""
    sizes = [len(values) for _, values in grid]
    cells = np.arange(prod(sizes)).reshape(sizes.pop(place), *sizes)
    return np.moveaxis(cells, 0, place).ravel()


def settings_of(grid: Grid) -> Iterator[Settings]:
    return product(
        *([(variable, value) for value in values] for variable, values in grid)
    )


def in_batches(
    analysis: Analysis,
    grid: Grid,
    n_each: int,
    table_of: Callable[[Grid], pd.DataFrame],
) -> pd.DataFrame:
    """Tabulate a few levels of any grouping factor at a time, to bound the memory.

    ``table_of`` gives ``n_each`` rows for each cell, whatever the other cells are.
    """
    place, others = split_factor(grid)
    if place is None:
        return table_of(grid)
    variable, levels = grid[place]
    n_cells = prod(len(values) for _, values in others)
    numbers = n_cells * n_each * (1 + replace(analysis, kind="conditional").n_draws)
    tables, positions, start = [], [], 0
    whole = np.arange(len(levels) * n_cells * n_each).reshape(
        *(len(v) for _, v in grid), n_each
    )
    for batch in by_level.batches(levels, numbers):
        tables.append(table_of([*others[:place], (variable, batch), *others[place:]]))
        positions.append(
            whole.take(np.arange(start, start + len(batch)), place).ravel()
        )
        start += len(batch)
    return pd.concat(tables).iloc[np.argsort(np.concatenate(positions))]


def cell_index(grid: Grid) -> list[pd.Index]:
    return [
        pd.Index(
            points, name=v.name, dtype=object if v.levels else None, tupleize_cols=False
        )
        for v, points in grid
    ]


def named(grid: Grid) -> Columns:
    return [(variable.name, values) for variable, values in grid]
