"""At which values of the other terms a coefficient holds, beside an interaction."""

from collections.abc import Iterator, Mapping

import numpy as np

from skglmmboot._input.formula.encoding import Encoding, Part
from skglmmboot._input.formula.translation import Expression
from skglmmboot._typing import Array

# A feature, another (or itself) that it is multiplied by, and that one's value where
# the first one's coefficient is its effect.
Product = tuple[int, int, float]
_MOST_FEATURES = 300
# Features leave under this share of a product that they hold, even in float32.
_EXACT = 1e-5


def find_products(features: Array, among: Array) -> list[Product]:
    """Find ready-made products and squares, however they were scaled afterwards."""
    among = among[np.ptp(features[:, among], axis=0) > 0]
    if not 2 <= len(among) <= min(_MOST_FEATURES, len(features) - 6):
        return []
    X = features[:, among]
    centres, scales = X.mean(axis=0), X.std(axis=0)
    X = (X - centres) / scales
    inverse = np.linalg.pinv(X)
    # What lies in the features' span is orthogonal to any vector that is.
    probe = np.random.default_rng(0).normal(size=len(X))
    probe -= probe.mean() + X @ (inverse @ probe)
    outside = ((X * probe[:, None]).T @ X) ** 2
    is_inside = outside < 100 * _EXACT**2 * ((X**2).T @ X**2)
    # Dummies that never meet have no product.
    is_set = (features[:, among] != 0).astype(float)
    found = []
    for i, j in np.argwhere(np.triu(is_inside & (is_set.T @ is_set > 0))):
        product = X[:, i] * X[:, j]
        product -= product.mean()
        weights = inverse @ product
        left = np.linalg.norm(product - X @ weights)
        others = set(np.flatnonzero(np.abs(weights) > 1e-3)) - {i, j}
        if len(others) != 1 or left > 100 * _EXACT * np.linalg.norm(product):
            continue
        for own, other in {(i, j), (j, i)}:
            value = centres[other] + scales[other] * weights[own] / (1 + (i == j))
            value *= abs(value) > 1e-3 * scales[other]
            found.append((int(among[own]), int(among[other]), float(value) + 0.0))
    return sorted(found)


def conditions(
    encoding: Encoding | None, products: list[Product], names: Array
) -> dict[int, list[str]]:
    """Map each of the named features that is part of an interaction to its levels."""
    found: dict[int, list[str]] = {}
    for feature, text in _of_formula(encoding, len(names)) if encoding else ():
        found.setdefault(feature, []).append(text)
    for feature, other, value in products:
        found.setdefault(feature, []).append(f"at {names[other]} = {value:.3g}")
    return found


def listing(groups: Mapping[str, list[int]], found: Mapping[int, list[str]]) -> str:
    """Say where each group of features holds; nothing if none is in an interaction."""
    clauses = []
    for name, features in groups.items():
        if texts := dict.fromkeys(t for j in features for t in found.get(j, ())):
            clauses.append(f"{name} {' and '.join(texts)}")
    return "; ".join(clauses)


def _of_formula(encoding: Encoding, n_fixed: int) -> Iterator[tuple[int, str]]:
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
    for (targets, own), columns in zip(blocks, sources, strict=True):
        for parts, used in products:
            is_part = own.keys() < parts.keys()
            if not (own and (is_part or columns < used)):
                continue
            for number, part in parts.items():
                is_other = not columns >= set(_expression(encoding, number).columns)
                if number not in own and (is_part or is_other):
                    text = _where_zero(encoding, part)
                    yield from ((feature, text) for feature in targets if text)


def _expression(encoding: Encoding, number: int) -> Expression:
    return Expression(*encoding.expressions[number]["expression"])


def _where_zero(encoding: Encoding, part: Part) -> str:
    """Say where an expression's coded columns vanish, and their products with them."""
    number, is_boolean, coding = part
    expression = _expression(encoding, number)
    name, levels = expression.name, encoding.expressions[number]["levels"]
    if is_boolean:
        levels = [False, True]
    elif expression.is_bare:
        own = encoding.inputs[expression.columns[0]]
        if own["kind"] == "category" and own["levels"] is not None:
            levels = own["levels"].tolist()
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
