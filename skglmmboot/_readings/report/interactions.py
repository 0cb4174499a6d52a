"""At which values of the other terms a coefficient holds, beside an interaction."""

from collections.abc import Iterator, Mapping

import numpy as np

from skglmmboot._input.formula.encoding import Encoding, Part
from skglmmboot._input.formula.translation import Expression
from skglmmboot._readings.scenarios.products import find_ties
from skglmmboot._readings.training_summary import Product
from skglmmboot._typing import Array

# The search tries all pairs of features, and is skipped beyond this round number.
_MOST_FEATURES = 300


def find_products(features: Array, among: Array) -> list[Product]:
    """Find the pairs of features whose product, or square, is one other feature.

    If s₁s₂ = w₁s₁ + w₂s₂ + w₃s₃ in standardized features, then s₃ does not move with s₁
    where s₂ = w₁. So there the coefficient of the first feature is its whole effect.
    """
    if len(among) > _MOST_FEATURES:
        return []
    X = features[:, among]
    products = set()
    for (i, j), holders, weights in find_ties(X):
        if len(holders) != 1:
            continue
        for feature, other, weight in ((i, j, weights[0]), (j, i, weights[1])):
            scale = X[:, other].std()
            value = X[:, other].mean() + scale * weight / (1 + (i == j))
            value *= abs(value) > 1e-3 * scale
            products.add((int(among[feature]), int(among[other]), float(value) + 0.0))
    return sorted(products)


def conditions(
    encoding: Encoding | None, products: list[Product], names: Array
) -> dict[int, list[str]]:
    """Map each feature in an interaction to phrases such as "at dose = 0"."""
    phrases: dict[int, list[str]] = {}
    for feature, text in _of_formula(encoding, len(names)) if encoding else ():
        phrases.setdefault(feature, []).append(text)
    for feature, other, value in products:
        phrases.setdefault(feature, []).append(f"at {names[other]} = {value:.3g}")
    return phrases


def listing(groups: Mapping[str, list[int]], phrases: Mapping[int, list[str]]) -> str:
    """Say where each group of features holds; nothing if none is in an interaction."""
    clauses = []
    for name, features in groups.items():
        if texts := dict.fromkeys(t for j in features for t in phrases.get(j, ())):
            clauses.append(f"{name} {' and '.join(texts)}")
    return "; ".join(clauses)


def _of_formula(encoding: Encoding, n_fixed: int) -> Iterator[tuple[int, str]]:
    """Yield (feature, phrase) for each formula term that lies within an interaction."""
    blocks = [
        (targets, {p[0]: p for p in parts if _expression(encoding, p[0]).columns})
        for targets, parts in encoding.blocks or ()
        if min(targets, default=n_fixed) < n_fixed
    ]
    # A column may be coded in one way alone, and in another in an interaction.
    sources = [
        {name for number in parts for name in _expression(encoding, number).columns}
        for _, parts in blocks
    ]
    pairs = zip(blocks, sources, strict=True)
    products = [(parts, used) for (_, parts), used in pairs if len(parts) > 1]
    for (targets, term_parts), columns in zip(blocks, sources, strict=True):
        for parts, used in products:
            is_part = term_parts.keys() < parts.keys()
            if not (term_parts and (is_part or columns < used)):
                continue
            for number, part in parts.items():
                is_other = not columns >= set(_expression(encoding, number).columns)
                if number not in term_parts and (is_part or is_other):
                    text = _where_zero(encoding, part)
                    yield from ((feature, text) for feature in targets if text)


def _expression(encoding: Encoding, number: int) -> Expression:
    return Expression(*encoding.expressions[number]["expression"])


def _where_zero(encoding: Encoding, part: Part) -> str:
    """Say where an expression's coded columns vanish, and their products with them."""
    number, is_boolean, coding = part
    expression = _expression(encoding, number)
    name = expression.name
    levels = encoding.expressions[number]["levels"]
    if is_boolean:
        levels = [False, True]
    elif expression.is_bare:
        column = encoding.inputs[expression.columns[0]]
        if column["kind"] == "category" and column["levels"] is not None:
            levels = column["levels"].tolist()
    if levels is None:
        is_single = coding.shape[-1] == 1
        return f"at {name} = 0" if is_single else f"where all columns of {name} are 0"
    if coding.shape[-1] == len(levels):
        return ""  # with a column for every category, they never do
    if coding.ndim == 1:
        unset = np.setdiff1d(np.arange(len(levels)), coding)
    elif np.allclose(coding.sum(axis=0), 0.0):
        return f"as the unweighted average over the categories of {name}"
    else:
        unset = np.flatnonzero(~coding.any(axis=1))
    if len(unset) == 1:
        return f"at {name} = {levels[unset[0]]} (the reference category)"
    return f"where all columns of {name} are 0"
