"""Which of a term's categories get contrasts, and which a dummy for every level.

This is patsy's and formulaic's way to avoid redundant columns. With all its dummies,
``a:b`` spans four pieces: the intercept, a's contrasts, b's contrasts, and their
products. A term keeps the pieces that no earlier term has. Two pieces that differ only
in that one has a category's contrasts (REDUCED) and the other lacks it (ABSENT) are
then merged into one with all its dummies (FULL).
"""

import inspect
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from skglmmboot._input.formula.splines import formulaic_transforms
from skglmmboot._input.formula.values import Value
from skglmmboot._typing import Array

ABSENT, REDUCED, FULL = range(3)
# One of those for each of a term's expressions.
Piece = tuple[int, ...]


def pieces_of(
    terms: Sequence[Sequence[int]], spanning: set[int], has_intercept: bool
) -> Iterator[list[Piece]]:
    """Yield each term's pieces. A ``spanning`` expression's columns sum to 1."""
    seen = {frozenset[int]()} if has_intercept else set()
    for term in terms:
        choices = [(REDUCED, ABSENT) if e in spanning else (FULL,) for e in term]
        joined: dict[Piece, int] = {}
        candidates = sorted(product(*choices), key=lambda piece: -piece.count(ABSENT))
        for rank, piece in enumerate(candidates):
            members = frozenset(
                e for e, coding in zip(term, piece, strict=True) if coding
            )
            if members not in seen:
                seen.add(members)
                joined[_absorb(piece, joined)] = rank
        yield list(joined)


def _absorb(piece: Piece, earlier: dict[Piece, int]) -> Piece:
    """Merge a piece with the ``earlier`` ones that it can absorb, and remove those."""
    while True:
        reduced = (j for j, coding in enumerate(piece) if coding == REDUCED)
        lesser = {(*piece[:j], ABSENT, *piece[j + 1 :]): j for j in reduced}
        if not (absorbable := lesser.keys() & earlier.keys()):
            return piece
        first = min(absorbable, key=earlier.__getitem__)
        del earlier[first]
        piece = (*piece[: lesser[first]], FULL, *piece[lesser[first] + 1 :])


def width(value: Value, coding: int) -> int:
    if value.is_boolean:
        return 1 if coding == REDUCED else 2
    return 1 if value.labels is None else len(value.labels) - (coding == REDUCED)


def coded(name: str, value: Value, coding: int) -> tuple[Array, list[str]]:
    """Return an expression's coding, and the names of the columns that it makes.

    The coding is a vector of the dummies to keep, or a (levels, columns) contrast
    matrix. A boolean's dummies are those of False and True.
    """
    if value.is_boolean:
        if coding == REDUCED:
            return np.array([1]), [name]
        return np.arange(2), [f"{name}[False]", f"{name}[True]"]
    if value.labels is None:
        return np.array([0]), [name]
    is_reduced = coding == REDUCED
    labels = value.labels
    if value.contrasts is None or len(labels) == is_reduced:
        mark = "T." * (is_reduced and value.is_category)
        names = [f"{name}[{mark}{label}]" for label in labels[is_reduced:]]
        return np.arange(is_reduced, len(labels)), names
    contrasts = _instance(value.contrasts)
    matrix = contrasts.get_coding_matrix(labels, reduced_rank=is_reduced)
    template = contrasts.get_factor_format(labels, reduced_rank=is_reduced)
    names = [template.format(name=name, field=label) for label in matrix.columns]
    return matrix.to_numpy(dtype=float), names


def _instance(contrasts: Any) -> Any:
    if inspect.isclass(contrasts):
        return contrasts()
    is_ready = hasattr(contrasts, "get_coding_matrix")
    return contrasts if is_ready else formulaic_transforms()["contr"].custom(contrasts)
