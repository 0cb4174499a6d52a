"""Read linear combinations of terms from text, dicts and matrices."""

import ast
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skglmmboot._input.columns.checks import is_integer, is_number
from skglmmboot._input.formula.spelling import as_named, pattern_of
from skglmmboot._messages import listed, warn
from skglmmboot._typing import Array
from skglmmboot.exceptions import SkglmmbootWarning


class Hypotheses(NamedTuple):
    """The linear hypotheses ``weights @ β + constants = 0``."""

    labels: list[str]
    weights: Array  # (hypotheses, terms)
    constants: Array


def read_hypotheses(given: Any, names: list[str]) -> Hypotheses:
    """Read one or several hypotheses, each as text, a dict or a row of weights."""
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


def read_tests(
    given: Any, names: list[str], groups: Mapping[Any, list[int]]
) -> dict[str, Hypotheses]:
    """Read joint tests by label. ``groups`` are the formula's terms, or the columns."""
    tests: Mapping[Any, Any] = {name: name for name in groups}
    if isinstance(given, pd.DataFrame | pd.Series) or _is_weights(given, names):
        tests = {None: given}
    elif isinstance(given, Mapping):
        tests = given
    elif given is not None:
        is_nested = _is_list(given) and any(map(_is_list, given))
        if _is_list(given) and len(given) == len(names) and all(map(is_integer, given)):
            warn(
                SkglmmbootWarning,
                "terms is a list with one integer per term, so it is read as the "
                "positions of all the terms to test, not as weights. If you meant the "
                "weights of one contrast, wrap the list in another list.",
            )
        tests = dict(enumerate(given if is_nested else [given]))
    by_label = {}
    for label, test in tests.items():
        hypotheses = _read_test(test, names, groups)
        is_labelled = given is None or tests is given
        by_label[str(label) if is_labelled else ", ".join(hypotheses.labels)] = (
            hypotheses
        )
        if hypotheses.constants.any():
            _require_consistent(hypotheses)
    return by_label


def _is_list(given: object) -> bool:
    return isinstance(given, list | tuple | np.ndarray | pd.Index | range)


def _is_weights(given: Any, names: list[str]) -> bool:
    """Tell whether ``given`` holds weights, as opposed to names or positions."""
    if isinstance(given, Mapping):
        is_named = all(as_named(key, names) in names for key in given)
        return bool(given) and is_named and all(map(is_number, given.values()))
    if not (_is_list(given) and len(given)):
        return False
    if all(map(_is_list, given)):
        return all(len(row) == len(names) and all(map(is_number, row)) for row in given)
    positions = list(range(len(names)))
    is_all_positions = all(map(is_integer, given)) and sorted(given) == positions
    return (
        len(given) == len(names) and all(map(is_number, given)) and not is_all_positions
    )


def _read_test(
    given: Any, names: list[str], groups: Mapping[Any, list[int]]
) -> Hypotheses:
    """Read one joint test. A named term or group adds β_j = 0 for each coefficient."""
    if isinstance(given, pd.DataFrame | pd.Series) or _is_weights(given, names):
        return read_hypotheses(given, names)
    keys = list(given) if _is_list(given) else [given]
    numbers = [key for key in keys if is_number(key)]
    if (
        not keys
        or len(set(numbers)) < len(numbers)
        or not all(map(is_integer, numbers))
    ):
        raise ValueError(
            f"terms must be names, distinct positions, or rows of {len(names)} "
            f"weights, the intercept's first; got {given!r}."
        )
    positions = set[int]()
    others = []
    for key in keys:
        name = as_named(key, [*groups, *names])
        if isinstance(key, Mapping) or _is_list(key):
            others.append(_read(key, names))
        elif name in groups:
            positions.update(groups[name])
        elif isinstance(key, str) and name not in names and re.search(r"[-+*/=]", key):
            others.append(_parse(key, names))
        else:
            positions.add(find_term(key, names, "terms"))
    units = np.zeros((len(positions), len(names) + 1))
    units[np.arange(len(positions)), sorted(positions)] = 1.0
    rows = np.vstack([units, *others])
    return Hypotheses(list(map(str, keys)), rows[:, :-1], rows[:, -1])


def _require_consistent(hypotheses: Hypotheses) -> None:
    """Refuse Lβ + c = 0 if it has no solution: rank [L c] > rank L."""
    whole = np.column_stack([hypotheses.weights, hypotheses.constants])
    if np.linalg.matrix_rank(whole) > np.linalg.matrix_rank(hypotheses.weights):
        raise ValueError(f"terms: {listed(hypotheses.labels)} cannot all hold at once.")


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
    """Parse text such as "a - 2 * b = 1" into the terms' weights and a constant.

    Names may hold any character, so they are first replaced by placeholders, the
    longest first.
    """
    choices = "|".join(
        map(pattern_of, sorted(filter(None, names), key=len, reverse=True))
    )
    pattern = rf"`({choices})`|(?<![\w.])({choices})(?![\w.\[:])"
    code = re.sub(
        pattern, lambda m: f" _{find_term(m[1] or m[2], names, 'hypotheses')} ", text
    )
    left, equals, right = code.replace("==", "=").partition("=")
    try:
        # A name that is left over could pass for a placeholder.
        if re.search(r"(?<![\w.])[^\W\d]", re.sub(pattern, " ", text)):
            raise ValueError("it holds a name that is no term's")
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
    """Reduce a linear expression to weights and a constant, without running it."""
    row = np.zeros(n_terms + 1)
    if isinstance(node, ast.Constant) and is_number(node.value):
        row[-1] = node.value
        return row
    if isinstance(node, ast.Name) and node.id.startswith("_"):
        row[:-1][int(node.id[1:])] = 1.0
        return row
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        sign = -1 if isinstance(node.op, ast.USub) else 1
        return _linear(node.operand, n_terms) * sign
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
    """Write a row of weights as text, such as "a - 2 * b"."""
    parts = [
        f"{'-' if weight < 0 else '+'} "
        f"{f'{abs(weight):g} * ' * bool(abs(weight) != 1)}{name}"
        for weight, name in zip(row, names, strict=False)
        if weight
    ]
    return " ".join(parts).removeprefix("+ ")
