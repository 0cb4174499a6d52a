"""Which columns of X hold the labels, trials and offset, and the formula if any."""

from dataclasses import dataclass

from skglmmboot._input.formula.parser import Formula


@dataclass(frozen=True)
class Roles:
    formula: Formula | None = None
    labels: object = None  # columns, as the ``groups`` parameter gives them
    trials: object = None
    offset: object = None
    drops_missing: bool = False
