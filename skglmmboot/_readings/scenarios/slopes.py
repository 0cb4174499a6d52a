"""The features' slopes in the continuous columns, and what those leave out."""

import numpy as np

from skglmmboot._messages import listed, warn
from skglmmboot._readings.scenarios.chords import Chords
from skglmmboot._readings.scenarios.scenario import Scenario, Variable
from skglmmboot._readings.scenarios.steps import has_steps
from skglmmboot._readings.scenarios.tangents import tangent
from skglmmboot._typing import Array
from skglmmboot.exceptions import StepWarning


class Slopes:
    """Differentiates the features, and records any jumps and infinite slopes."""

    def __init__(self, scenario: Scenario, variables: list[Variable]) -> None:
        self._chords: dict[int, Chords | None] = {}
        self._stepped: list[str] = []
        for variable in (v for v in variables if not v.levels):
            chords = self._chords[variable.position] = Chords.find(scenario, variable)
            if chords.has_jump if chords else has_steps(scenario, variable):
                self._stepped.append(variable.name)
        self._sloped: set[str] = set()
        self._infinite: dict[str, None] = {}

    def tangent(self, scenario: Scenario, variable: Variable) -> Array:
        """Return the features' change per unit of a column, as (rows, features)."""
        if chords := self._chords[variable.position]:
            assert variable.summary
            slopes = chords.slopes(scenario, variable)
            x = scenario.numbers(variable.position)
            # Beyond the training range there are no knots, and so no noise.
            is_outside = (x < variable.summary["low"]) | (x > variable.summary["high"])
            if len(rows := np.flatnonzero(is_outside)):
                slopes[rows] = tangent(scenario.take(rows), variable)
        else:
            slopes = tangent(scenario, variable)
        if slopes.any():
            self._sloped.add(variable.name)
        if np.isnan(slopes).any():
            self._infinite[variable.name] = None
        return slopes

    def diagnose(self) -> list[str]:
        """Warn of what the slopes left out, and list the columns that have none."""
        flat = [name for name in self._stepped if name not in self._sloped]
        mixed = [name for name in self._stepped if name in self._sloped]
        for names, cause in (
            (flat, "only in steps, so there is no slope to report"),
            (mixed, "in steps too, which the slope leaves out"),
            (list(self._infinite), "infinitely fast in some rows, which have no slope"),
        ):
            if names:
                warn(
                    StepWarning,
                    f"The prediction changes with {listed(names)} {cause}. Compare "
                    "values with marginal_means(X, {column: [a, b]}, pairwise=True).",
                )
        return flat
