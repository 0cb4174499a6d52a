"""A formula, resolved against the training data."""

import re
from typing import NamedTuple

import numpy as np

from skglmmboot._input.encoding import Encoding, as_frame, read_columns
from skglmmboot._input.formula import matrices
from skglmmboot._input.formula.matrices import Matrix
from skglmmboot._input.formula.parser import Formula, RandomTerm, bad_term
from skglmmboot._input.random_terms import RandomSpec
from skglmmboot._input.table import Table
from skglmmboot._limits import require_memory
from skglmmboot._typing import Array


class Resolved(NamedTuple):
    encoding: Encoding
    features: Array
    has_intercept: bool
    random: list[RandomSpec]  # in the order of ``factors``


def factors(formula: Formula, table: Table) -> dict[tuple[str, ...], list[RandomTerm]]:
    """Gather the random terms by factor; ``a:b`` and ``b:a`` are one."""
    found: dict[frozenset[str], list[RandomTerm]] = {}
    for term in formula.random:
        for name in set(term.columns) - set(table.all_names):
            raise bad_term(term.text, f"{name!r} is not a column of X")
        found.setdefault(frozenset(term.columns), []).append(term)
    return {terms[0].columns: terms for terms in found.values()}


def has_response(formula: Formula, table: Table) -> bool:
    """Tell whether X holds any column that the left side could be naming."""
    words = re.findall(r"`([^`]*)`|([\w.]+)", formula.response)
    return any(word in table.all_names for pair in words for word in pair)


def response(formula: Formula, table: Table) -> Array:
    text = formula.response
    if text.startswith("cbind"):
        raise bad_term(
            text, "write I(successes / trials), and pass the trials as sample_weight"
        )
    names = matrices.columns_named(text, text, table.all_names)
    columns = {
        n: table.numbers([table.position(n, "formula")], "y")[:, 0] for n in names
    }
    if list(columns) == [text.strip("`")]:
        return columns[text.strip("`")]
    values = matrices.learn(text, as_frame(columns, {}, table.n_rows)).values
    if values.shape[1] != 1:
        raise bad_term(
            text, "the left side must be one column; put arithmetic in I(...)"
        )
    return values[:, 0]


def resolve(formula: Formula, table: Table, rows: Array, weights: Array) -> Resolved:
    used: dict[str, bool] = {}
    texts = [
        (formula.fixed, formula.fixed),
        *((t.effects, t.text) for t in formula.random),
    ]
    for text, term in texts:
        for name, is_coded in matrices.columns_named(
            text, term, table.all_names
        ).items():
            used[name] = used.get(name, False) or is_coded
    positions = sorted(table.position(name, "formula") for name in used)
    coded = [name for name, is_coded in used.items() if is_coded]
    columns, categories = read_columns(table, positions, coded, rows, weights)
    for name, (levels, _, _) in categories.items():
        subject = f"X, with the {len(levels):,} categories of {name!r} coded,"
        if len(levels) > 4:
            require_memory(
                3.0 * len(rows) * len(levels), subject, "Make it a random factor"
            )
    frame = as_frame(columns, categories, len(rows))

    fixed, features = matrices.learn(formula.fixed, frame), _Features(list(columns))
    features.add(fixed)
    random = [
        _random_spec(
            [(t, matrices.learn(t.effects, frame, t.text)) for t in terms], features
        )
        for terms in factors(formula, table).values()
    ]
    encoding = Encoding(
        list(columns),
        categories,
        features.parts,
        features.names,
        features.sources,
        fixed.terms,
    )
    values = np.column_stack([np.empty((len(rows), 0)), *features.values])
    return Resolved(encoding, encoding.checked(values), fixed.has_intercept, random)


class _Features:
    """Collects the parts' columns. A slope shares the column of its fixed effect."""

    def __init__(self, inputs: list[str]) -> None:
        self._inputs = inputs
        self.parts: list[tuple[matrices.MatrixState, list[int]]] = []
        self.names: list[str] = []
        self.sources: list[list[str]] = []
        self.values: list[Array] = []

    def add(self, matrix: Matrix) -> list[int]:
        earlier, targets = {name: index for index, name in enumerate(self.names)}, []
        for name, values, variables in zip(
            matrix.names, matrix.values.T, matrix.variables, strict=True
        ):
            if name in earlier and np.array_equal(self.values[earlier[name]], values):
                targets.append(earlier[name])
                continue
            targets.append(len(self.names))
            self.names.append(name)
            self.values.append(values)
            self.sources.append([name for name in self._inputs if name in variables])
        self.parts.append((matrix.state, targets))
        return targets


def _random_spec(
    terms: list[tuple[RandomTerm, Matrix]], features: _Features
) -> RandomSpec:
    """Join one factor's terms, which are uncorrelated; the intercept's comes first."""
    slopes: list[int] = []
    blocks, has_intercept = [], False
    for term, matrix in sorted(terms, key=lambda pair: not pair[1].has_intercept):
        own = features.add(matrix)
        if has_intercept and matrix.has_intercept:
            cause = "the factor gets a second intercept. Write (0 + ... | factor)"
            raise bad_term(term.text, cause)
        if set(own) & set(slopes):
            raise bad_term(term.text, "the factor gets a slope that it already has")
        if not (width := matrix.has_intercept + len(own)):
            raise bad_term(term.text, "there is no effect left of the bar")
        has_intercept |= matrix.has_intercept
        slopes += own
        blocks += [width] if term.correlated else [1] * width
    return RandomSpec(has_intercept, slopes, blocks)
