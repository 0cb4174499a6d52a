"""Read linear combinations of terms from text, dicts and matrices."""

import ast
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skglmmboot._input.checks import is_integer, is_number
from skglmmboot._input.formula.spelling import as_named, pattern_of
from skglmmboot._messages import listed
from skglmmboot._typing import Array


class Hypotheses(NamedTuple):
    labels: list[str]
    weights: Array  # (hypotheses, terms)
    constants: Array


def read_hypotheses(given: Any, names: list[str]) -> Hypotheses:
    if isinstance(given, pd.DataFrame):
        given = {str(label): row for label, row in given.iterrows()}
    labelled: list[tuple[object, object]] = [(None, given)]
    if isinstance(given, Mapping):
        if not all(map(is_number, given.values())):
            labelled = list(given.items())
    elif isinstance(given, list | tuple | np.ndarray) and not any(
        map(is_number, given)
    ):
        labelled = [(None, one) for one in given]
    if not labelled:
        raise ValueError("hypotheses is empty.")
    rows = np.array([_read(one, names) for _, one in labelled])
    if not (np.isfinite(rows).all() and rows[:, :-1].any(axis=1).all()):
        raise ValueError("hypotheses must each give some term a weight, and be finite.")
    labels = []
    for (label, one), row in zip(labelled, rows, strict=True):
        if label is None:
            label = one if isinstance(one, str) else _write(row, names)
        labels.append(str(label))
    return Hypotheses(labels, rows[:, :-1], rows[:, -1])


def find_term(key: object, names: list[str], argument: str) -> int:
    if is_integer(key) and -len(names) <= key < len(names):
        return key % len(names)
    if (key := as_named(key, names)) not in names:
        raise ValueError(
            f"{argument} names {key!r}, which is not among {listed(names)}."
        )
    return names.index(key)  # type: ignore[arg-type]


def _read(one: Any, names: list[str]) -> Array:
    """Return the terms' weights, and then a constant."""
    if isinstance(one, str):
        return _parse(one, names)
    row = np.zeros(len(names) + 1)
    if isinstance(one, Mapping | pd.Series):
        for key, weight in one.items():
            row[find_term(key, names, "hypotheses")] += weight
    elif np.shape(one) == (len(names),):
        row[:-1] = one
    else:
        raise ValueError(
            f"hypotheses must be text, a dict of weights, or a row of {len(names)} "
            f"numbers, the intercept's first; got {one!r}."
        )
    return row


def _parse(text: str, names: list[str]) -> Array:
    """Names may hold any character, so they are taken out first, the longest first."""
    choices = "|".join(
        map(pattern_of, sorted(filter(None, names), key=len, reverse=True))
    )
    pattern = rf"`({choices})`|(?<![\w.])({choices})(?![\w.\[:])"
    code = re.sub(
        pattern, lambda m: f" _{find_term(m[1] or m[2], names, 'hypotheses')} ", text
    )
    left, equals, right = code.replace("==", "=").partition("=")
    try:
        return _linear(
            ast.parse(f"({left}) - ({right if equals else 0})", mode="eval").body,
            len(names),
        )
    except (SyntaxError, ValueError, ZeroDivisionError, IndexError) as error:
        raise ValueError(
            f"hypotheses: {text!r} is not a linear combination of the terms, which are "
            f"{listed(names)}."
        ) from error


def _linear(node: ast.expr, n_terms: int) -> Array:
    """Evaluate sums and multiples alone; nothing is ever run as code."""
    row = np.zeros(n_terms + 1)
    if isinstance(node, ast.Constant) and is_number(node.value):
        row[-1] = node.value
        return row
    if isinstance(node, ast.Name) and node.id.startswith("_"):
        row[:-1][int(node.id[1:])] = 1.0
        return row
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return _linear(node.operand, n_terms) * (
            -1 if isinstance(node.op, ast.USub) else 1
        )
    if isinstance(node, ast.BinOp):
        left, right = _linear(node.left, n_terms), _linear(node.right, n_terms)
        if isinstance(node.op, ast.Add | ast.Sub):
            return left + right if isinstance(node.op, ast.Add) else left - right
        if isinstance(node.op, ast.Mult) and not left[:-1].any():
            return left[-1] * right
        if isinstance(node.op, ast.Mult | ast.Div) and not right[:-1].any():
            return left * (
                right[-1] if isinstance(node.op, ast.Mult) else 1 / float(right[-1])
            )
    raise ValueError(ast.dump(node))


def _write(row: Array, names: list[str]) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} "
        f"{f'{abs(weight):g} * ' * bool(abs(weight) != 1)}{name}"
        for weight, name in zip(row, names, strict=False)
        if weight
    ]
    return " ".join(parts).removeprefix("+ ")
