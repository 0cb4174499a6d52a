"""An expression's values as numbers or codes, in training and for new rows."""

import ast
from collections.abc import Mapping
from typing import Any, NamedTuple, TypedDict

import numpy as np
import pandas as pd

from skglmmboot._input.columns.column import read_column
from skglmmboot._input.columns.containers import as_list
from skglmmboot._input.columns.inputs import Inputs
from skglmmboot._input.columns.table import require_numeric
from skglmmboot._input.formula import categories, evaluation
from skglmmboot._input.formula.categories import Coded
from skglmmboot._input.formula.dependence import Dependence, probe
from skglmmboot._input.formula.evaluation import Learnt
from skglmmboot._input.formula.tokens import bad_term
from skglmmboot._input.formula.translation import Expression
from skglmmboot._typing import Array


class FittedExpression(TypedDict):
    """An expression with what it learnt from the training rows. It is fitted state."""

    expression: tuple[Any, ...]  # the fields of an ``Expression``
    learnt: Learnt
    levels: list[object] | None  # of a category
    dependence: Dependence


class Value(NamedTuple):
    data: Array  # (rows, columns) of floats, or a category's codes
    labels: list[object] | None = None  # its levels or columns; None for one number
    is_boolean: bool = False
    spans_intercept: bool = False
    contrasts: object = None

    @property
    def is_category(self) -> bool:
        return self.data.ndim == 1


def learn(
    expression: Expression, inputs: Inputs, known: FittedExpression | None = None
) -> tuple[FittedExpression, Value]:
    """Evaluate an expression on the training rows, and record what it learns.

    With ``known``, that state is reused, and the rows may be made up.
    """
    learnt, levels = (known["learnt"], known["levels"]) if known else ({}, None)
    value = _evaluate(expression, inputs, learnt, levels, not known)
    levels = value.labels if value.is_category and not expression.is_bare else None

    def evaluated(rows: Array | slice, state: Learnt) -> Array:
        subset = inputs.only(expression.columns).take(rows)
        return _evaluate(expression, subset, state, levels, False).data

    sources = [inputs.columns[name] for name in expression.columns]
    learnt, dependence = probe(expression, sources, learnt, value.data, evaluated)
    fitted = FittedExpression(
        expression=tuple(expression),
        learnt=learnt,
        levels=levels,
        dependence=dependence,
    )
    return fitted, value


def apply(fitted: FittedExpression, inputs: Inputs) -> Array:
    """Return the ``Value.data`` of new rows.

    A row with an unseen category gets Σ p_k f(k), the expression's mean over the
    training categories k with shares p_k. Codes are then returned as dummies.
    """
    expression = Expression(*fitted["expression"])
    name = next(
        (
            name
            for name in expression.columns
            if (name in expression.coded or inputs.types[name]["kind"] == "category")
            and (inputs.codes[name] < 0).any()
        ),
        None,
    )
    if name is None:
        return _evaluate(
            expression, inputs, fitted["learnt"], fitted["levels"], False
        ).data
    inputs = inputs.only(expression.columns)
    shares = inputs.types[name]["shares"]
    assert shares is not None
    width = len(fitted["levels"] or shares)

    def dense(subset: Inputs) -> Array:
        data = apply(fitted, subset)
        return data if data.ndim == 2 else (data[:, None] == np.arange(width)) * 1.0

    is_new = inputs.codes[name] < 0
    new = inputs.take(is_new)
    if expression.is_bare:
        average = shares
    elif len(expression.columns) == 1:
        each = new.take(np.zeros(len(shares), dtype=int))
        average = shares @ dense(each.with_codes(name, np.arange(len(shares))))
    else:
        parts = (
            share * dense(new.with_codes(name, k)) for k, share in enumerate(shares)
        )
        average = sum(parts, np.zeros(1))
    data = np.empty((inputs.n_rows, average.shape[-1]))
    data[is_new] = average
    if not is_new.all():
        data[~is_new] = dense(inputs.take(~is_new))
    return data


def _evaluate(
    expression: Expression,
    inputs: Inputs,
    learnt: Learnt,
    levels: list[object] | None,
    is_learning: bool,
) -> Value:
    """Evaluate an expression. A bare column is read without running any code."""
    if expression.is_bare:
        name = expression.columns[0]
        trained = inputs.types[name]
        column = inputs.columns[name]
        if trained["kind"] == "category":
            labels = as_list(trained["levels"]) if is_learning else trained["levels"]
            return Value(inputs.codes[name], labels, spans_intercept=True)  # type: ignore[arg-type]
        if is_learning and trained["kind"] == "date":
            raise bad_term(name, _DATES)
        require_numeric([column])
        return Value(column.numbers[:, None], is_boolean=trained["kind"] == "boolean")
    columns = [inputs.series(n, n in expression.coded) for n in expression.columns]
    result = evaluation.run(expression, columns, learnt, is_learning)
    try:
        return _as_value(result, expression, inputs.n_rows, levels)
    except (ValueError, TypeError) as error:
        raise evaluation.failure(expression, error) from error


_DATES = (
    "dates are neither numbers nor categories. Write as.numeric(...) for days, or "
    "factor(...) for a category per date"
)


def _as_value(
    result: Any, expression: Expression, n_rows: int, levels: list[object] | None
) -> Value:
    """Convert whatever an expression returned to columns of floats, or to codes."""
    if not isinstance(result, Coded | Mapping | pd.DataFrame) and np.ndim(result) < 2:
        result = result if np.ndim(result) else np.full(n_rows, result)
        kind = read_column("", result).kind
        if kind in ("date", "other"):
            raise ValueError(_DATES if kind == "date" else "it gives no numbers")
        if kind == "category":
            result = Coded(result)
        else:
            value = Value(
                np.asarray(result, dtype=float)[:, None], None, kind == "boolean"
            )
    elif not isinstance(result, Coded):
        value = _as_columns(result)
    if isinstance(result, Coded):
        levels = levels or _training_levels(result, expression)
        codes = categories.codes_among(result.values, levels)
        value = Value(codes, levels, False, result.spans_intercept, result.contrasts)
    if len(value.data) != n_rows:
        raise ValueError(f"it gives {len(value.data):,} values for {n_rows:,} rows")
    return value


def _training_levels(result: Coded, expression: Expression) -> list[object]:
    """Return the levels that get columns: those with rows, then any empty cells.

    An empty cell's column is aliased, which tells the readings to leave it blank. It
    comes last, so that the other coefficients are those of the fit without it.
    """
    levels = result.levels or categories.levels_of(result.values)
    calls = evaluation.calls(ast.parse(expression.code))
    _require_plain_contrasts(calls, result.contrasts, len(levels))
    has_cells = any(ast.unparse(call.func) == "interaction" for call in calls)
    if result.levels or result.contrasts is not None or not has_cells:
        return levels
    return list(dict.fromkeys(levels + categories.all_levels_of(result.values)))


def _require_plain_contrasts(
    calls: list[ast.Call], contrasts: Any, n_levels: int
) -> None:
    """Refuse the contrasts that R and formulaic read differently."""
    for call in calls:
        name, arguments = ast.unparse(call.func), list(map(ast.unparse, call.args))
        if name in ("contr.treatment", "contr.SAS") and arguments == [str(n_levels)]:
            raise ValueError(
                "R takes this argument for the number of levels, and formulaic for "
                "the reference. Leave it out, or name it: base="
            )
        is_typed = name in ("c", "cbind") and isinstance(contrasts, np.ndarray)
        if is_typed and contrasts.size < n_levels * (n_levels - 1):
            raise ValueError(
                f"R would add contrasts of its own. Give all {n_levels - 1} in cbind"
            )


def _as_columns(result: Any) -> Value:
    described = getattr(result, "__formulaic_metadata__", None)
    if isinstance(result, Mapping | pd.DataFrame):
        labels, columns = zip(*result.items(), strict=True)
        data = np.column_stack(columns).astype(float)
    else:
        data = np.asarray(result, dtype=float)
        labels = getattr(described, "column_names", None) or tuple(range(data.shape[1]))
    return Value(
        data, list(labels), False, getattr(described, "spans_intercept", False)
    )
