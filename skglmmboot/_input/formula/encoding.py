"""From columns to features, where X has categories or the model a formula."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from skglmmboot._input.columns.checks import require_finite, require_finite_columns
from skglmmboot._input.columns.inputs import Inputs, InputType
from skglmmboot._input.formula import dependence, values
from skglmmboot._input.formula.translation import Expression
from skglmmboot._input.formula.values import FittedExpression
from skglmmboot._typing import Array

# An expression's number; whether it is a boolean; and the columns of its dummies or
# numbers to take, or a matrix to multiply them by.
Part = tuple[int, bool, Array]
# The features that are all the products of some parts' columns, the first's fastest.
Block = tuple[list[int], list[Part]]

_MADE_HERE = '. The formula made them, so missing="drop" does not apply'


@dataclass(frozen=True)
class Encoding:
    """How input columns become the design matrix. Its fields are fitted state."""

    inputs: dict[str, InputType]  # the raw columns that the features come from
    expressions: list[FittedExpression]
    blocks: list[Block] | None  # None if an old pickle's could not be recovered
    offsets: list[int]  # among the expressions
    names: list[str]  # the features with coefficients, then those with only slopes
    sources: list[list[str]]  # per feature, its raw columns
    terms: dict[str, list[int]]  # the features of each fixed term

    @property
    def is_row_wise(self) -> bool:
        return all(fitted["dependence"] != "free" for fitted in self.expressions)

    @property
    def is_coded(self) -> Array:
        """Which features code a category, alone or in a product."""

        def is_category(fitted: FittedExpression) -> bool:
            expression = Expression(*fitted["expression"])
            is_column = (
                expression.is_bare
                and self.inputs[expression.columns[0]]["kind"] == "category"
            )
            return is_column or fitted["levels"] is not None

        codes_category = np.zeros(len(self.names), dtype=bool)
        for targets, parts in self.blocks or ():
            codes_category[targets] = any(
                is_category(self.expressions[part[0]]) for part in parts
            )
        return codes_category

    def diagnose(self) -> Iterator[Warning]:
        return dependence.diagnose(
            (fitted["expression"][0], fitted["dependence"])
            for fitted in self.expressions
        )

    def encode(self, inputs: Inputs) -> tuple[Array, Array | None]:
        """Return new rows' features, and their offset if the formula has any."""
        data = cache(lambda number: values.apply(self.expressions[number], inputs))
        return self.assemble(data, inputs.n_rows)

    def assemble(
        self, data: Callable[[int], Array], n_rows: int
    ) -> tuple[Array, Array | None]:
        """Build the (rows, features) design matrix, and the sum of the offsets.

        ``data`` gives an expression's values by its number. Each block is the row-wise
        Kronecker product of its parts' coded columns.
        """
        if self.blocks is None:
            raise ValueError(
                "This estimator was pickled by release 0.2.0, which misread its "
                "formula. Fit it again."
            )
        features = np.empty((n_rows, len(self.names)))
        with np.errstate(all="ignore"):
            for targets, parts in self.blocks:
                block, *others = (_coded(data(part[0]), part) for part in parts)
                for other in others:
                    block = (other[:, :, None] * block[:, None]).reshape(
                        n_rows, len(other.T) * len(block.T)
                    )
                is_run = targets and targets == list(range(targets[0], targets[-1] + 1))
                columns = slice(targets[0], targets[-1] + 1) if is_run else targets
                features[:, columns] = block
        require_finite_columns(features, self.names.__getitem__, _MADE_HERE)
        for number in self.offsets:
            where = f", in {self.expressions[number]['expression'][0]!r}"
            require_finite("offset", data(number), where, _MADE_HERE)
        offsets = [data(number)[:, 0] for number in self.offsets]
        return features, np.sum(offsets, axis=0) if offsets else None


def _coded(data: Array, part: Part) -> Array:
    _, is_boolean, coding = part
    if data.ndim == 1:
        return coding[data] if coding.ndim == 2 else data[:, None] == coding
    data = np.hstack([1.0 - data, data]) if is_boolean else data
    return data @ coding if coding.ndim == 2 else data[:, coding]
