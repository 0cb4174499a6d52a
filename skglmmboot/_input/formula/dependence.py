"""Find the expressions whose value for a row depends on the other rows."""

from collections.abc import Callable, Iterable, Iterator
from typing import Literal

import numpy as np

from skglmmboot._input.columns.column import Column
from skglmmboot._input.formula.evaluation import Learnt, compiled
from skglmmboot._input.formula.translation import Expression
from skglmmboot._messages import listed
from skglmmboot._typing import Array
from skglmmboot.exceptions import WholeColumnWarning

# How a row's value depends on the other rows. "held": only through summaries such as a
# mean, which keep their training values. "free": in some other way, as a rank does.
Dependence = Literal["none", "held", "free"]


def probe(
    expression: Expression,
    sources: list[Column],
    learnt: Learnt,
    values: Array,
    evaluate: Callable[[Array | slice, Learnt], Array],
) -> tuple[Learnt, Dependence]:
    """Test an expression's dependence on other rows, by evaluating a few rows alone.

    It is a spot check, not a proof. Return the state to keep, and the verdict.
    """
    if compiled(expression.code).is_row_wise:
        return learnt, "none"
    n_rows = len(values)
    flat = values.reshape(n_rows, -1)
    # A cap or a threshold may touch only the rows at a column's ends.
    keys = [flat[:, 0], flat[:, -1], *(c.numbers for c in sources if c.is_numeric)]
    ends = [int(find(key)) for key in keys for find in (np.argmin, np.argmax)]
    rows = sorted({0, n_rows // 3, n_rows // 2, n_rows - 1, *ends})

    def is_same_alone(state: Learnt) -> bool:
        try:
            alone = np.concatenate([evaluate(np.array([row]), state) for row in rows])
        except ValueError:
            return False
        noise = 1e-12 * np.abs(np.nan_to_num(values[rows])).max()
        is_same = alone.shape == values[rows].shape
        return is_same and np.allclose(alone, values[rows], 1e-9, noise, equal_nan=True)

    transforms = {call: kept for call, kept in learnt.items() if isinstance(kept, dict)}
    if is_same_alone(transforms):
        return learnt, "none"
    if len(transforms) < len(learnt) and is_same_alone(learnt):
        return learnt, "held"
    return transforms, "free"


def diagnose(verdicts: Iterable[tuple[str, Dependence]]) -> Iterator[Warning]:
    """Warn of the expressions, given by name, that depend on other rows."""
    by_verdict: dict[str, list[str]] = {}
    for name, verdict in verdicts:
        by_verdict.setdefault(verdict, []).append(name)
    if names := by_verdict.get("held"):
        yield WholeColumnWarning(
            f"formula: a row's value of {listed(names)} depends on the other rows. "
            "Summaries in it, such as a mean, keep the values that they had in fit, "
            "where R would compute them anew. Write center(x) or scale(x), or the "
            "number itself."
        )
    if names := by_verdict.get("free"):
        yield WholeColumnWarning(
            f"formula: a row's value of {listed(names)} depends on the other rows, so "
            "predictions, effects and means change with the rows that are passed, and "
            "only predictions of all the training rows at once are right. Compute it "
            "as a column of X first."
        )
