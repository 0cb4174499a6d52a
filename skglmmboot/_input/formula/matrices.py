"""Model matrices by formulaic, with what it learns kept as builtins and arrays."""

import ast
import copy
import re
from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd

from skglmmboot._input.formula.parser import bad_term
from skglmmboot._process import held_warnings
from skglmmboot._typing import Array


class MatrixState(TypedDict):
    text: str
    transforms: dict[str, object]  # knots, means and the like, by expression
    categories: dict[str, list[object]]


class Matrix(NamedTuple):
    values: Array  # without the intercept, like the rest
    names: list[str]
    has_intercept: bool
    terms: dict[str, list[int]]
    variables: list[set[str]]  # per column
    state: MatrixState


def _formulaic() -> ModuleType:
    try:
        return import_module("formulaic")
    except ImportError as error:
        raise ImportError(
            "formula needs formulaic. Install it, or the 'formula' extra of skglmmboot."
        ) from error


@cache
def _context() -> dict[str, Callable[..., object]]:
    """Let splines continue past the training range, as held-out rows need them to."""
    _formulaic()
    spline = import_module("formulaic.transforms").basis_spline

    def bs(
        x: object, *args: object, _state: object = None, **options: object
    ) -> object:
        return spline(x, *args, _state=_state, **{"extrapolation": "extend", **options})

    return {
        "bs": import_module("formulaic.utils.stateful_transforms").stateful_transform(
            bs
        )
    }


def columns_named(text: str, term: str, available: list[str]) -> dict[str, bool]:
    """Map the columns that a formula uses to whether ``C`` makes categories of them."""
    formulaic, found = _formulaic(), dict[str, bool]()
    try:
        parsed = formulaic.Formula(text)
        factors = [factor for part in parsed for factor in part.factors]
    except (formulaic.errors.FormulaicError, SyntaxError, AttributeError) as error:
        raise bad_term(term, f"formulaic says: {_plain(error)}") from error
    for factor in factors:
        expression, method = factor.expr, factor.eval_method.value
        names = [expression] if method == "lookup" else []
        if method == "python":
            names = _free_names(expression, available)
        for name in names:
            if name not in available:
                raise bad_term(expression, f"{name!r} is not a column of X")
            is_coded = re.match(rf"C\(`?{re.escape(name)}`?[,)]", expression)
            found[name] = found.get(name, False) or bool(is_coded)
    return found


def _free_names(expression: str, available: list[str]) -> list[str]:
    quoted = re.findall(r"`([^`]*)`", expression)
    quoted += [m[1] for m in re.findall(r"\bQ\((['\"])(.*?)\1\)", expression)]
    tree = ast.parse(re.sub(r"`[^`]*`", "(0)", expression))
    called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    names = [
        n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and n not in called
    ]
    return quoted + [name for name in names if name in available]


def _plain(error: Exception) -> str:
    return " ".join(re.sub(r"\x1b\[[\d;]*m", "", str(error)).split()).rstrip(".")


def evaluate(
    state: MatrixState, frame: pd.DataFrame, term: str | None = None
) -> Matrix:
    """Build the matrix, learning whatever ``state`` does not hold yet."""
    formulaic = _formulaic()
    kind = import_module("formulaic.parser.types").Factor.Kind.CATEGORICAL
    spec = formulaic.ModelSpec(
        state["text"],
        na_action="ignore",
        output="numpy",
        transform_state=copy.deepcopy(state["transforms"]),
        encoder_state={
            k: (kind, {"categories": v}) for k, v in state["categories"].items()
        },
    )
    try:
        with held_warnings() as held, np.errstate(all="ignore"):
            matrix = spec.get_model_matrix(frame, context=_context())
    except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
        raise bad_term(
            term or state["text"], f"formulaic says: {_plain(error)}"
        ) from error
    if formulaic.errors.DataMismatchWarning in held:
        cause = "an expression gives a category that is not among its levels"
        raise bad_term(term or state["text"], f"{cause}. Make it a column of X")

    spec, terms, variables, kept = matrix.model_spec, {}, [], list[int]()
    for part, columns in spec.term_indices.items():
        if str(part) != "1":
            terms[str(part)] = list(range(len(kept), len(kept) + len(columns)))
            variables += [set(map(str, spec.term_variables[part]))] * len(columns)
            kept += columns
    categories = {
        expression: list(learnt["categories"])
        for expression, (_, learnt) in spec.encoder_state.items()
        if "categories" in learnt
    }
    return Matrix(
        np.asarray(matrix, dtype=float).reshape(len(frame), -1)[:, kept],
        [spec.column_names[column] for column in kept],
        len(kept) < len(spec.column_names),
        terms,
        variables,
        MatrixState(
            text=state["text"],
            transforms=dict(spec.transform_state),
            categories=categories,
        ),
    )


def learn(text: str, frame: pd.DataFrame, term: str | None = None) -> Matrix:
    return evaluate(MatrixState(text=text, transforms={}, categories={}), frame, term)
