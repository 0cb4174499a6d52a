"""Split a formula into its left side, its fixed part and its random terms."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from skglmmboot._input.random_terms import RandomSpec

_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_QUOTES = "`'\""
_NAME = re.compile(r"`([^`]+)`|([^\W\d][\w.]*)")


class RandomTerm(NamedTuple):
    text: str
    effects: str  # the left of the bar, as a formula
    columns: tuple[str, ...]  # whose combination is the factor
    correlated: bool


class Formula(NamedTuple):
    response: str  # empty if there is no left side
    fixed: str
    random: tuple[RandomTerm, ...]


def bad_term(term: str, cause: str) -> ValueError:
    return ValueError(f"formula: in {term.strip()!r}, {cause}.")


def _outermost(text: str) -> Iterator[tuple[int, str]]:
    """Yield the characters outside all brackets and quotes, and those brackets."""
    opened: list[int] = []
    for index, character in enumerate(text):
        opener = text[opened[-1]] if opened else ""
        if opener and opener in _QUOTES:
            if character == opener and (opener == "`" or text[index - 1] != "\\"):
                opened.pop()
        elif character in _QUOTES or character in _CLOSERS:
            if not opened:
                yield index, character
            opened.append(index)
        elif character in _CLOSERS.values():
            if _CLOSERS.get(opener) != character:
                raise bad_term(text[: index + 1], f"{character!r} closes nothing")
            opened.pop()
            if not opened:
                yield index, character
        elif not opened:
            yield index, character
    if opened:
        raise bad_term(text[opened[0] :], f"{text[opened[-1]]!r} is never closed")


def _split(text: str, separators: str) -> list[tuple[str, str]]:
    """Return the pieces between outermost separators, each with the one before it."""
    cuts = [index for index, character in _outermost(text) if character in separators]
    return [
        (text[start] if start >= 0 else "", text[start + 1 : stop].strip())
        for start, stop in zip([-1, *cuts], [*cuts, len(text)], strict=True)
    ]


def _unwrapped(text: str) -> str | None:
    """Return what one pair of parentheses around the whole text holds."""
    is_wrapped = [character for _, character in _outermost(text)] == ["(", ")"]
    return text[1:-1].strip() if is_wrapped else None


def _has_bar(text: str) -> bool:
    """Look for a bar outside the calls, in which it is Python's own."""
    marks = list(_outermost(text))
    for position, (index, character) in enumerate(marks):
        is_group = character == "(" and not re.search(r"[\w\])]\s*$", text[:index])
        if character == "|" or (
            is_group and _has_bar(text[index + 1 : marks[position + 1][0]])
        ):
            return True
    return False


@lru_cache(maxsize=64)
def parse(formula: str) -> Formula:
    *left, right = (text for _, text in _split(formula, "~"))
    if len(left) > 1:
        raise bad_term(formula, "there is more than one '~'")
    fixed, random = [], []
    for position, (sign, term) in enumerate(pieces := _split(right, "+-")):
        if not term and (position or len(pieces) == 1):
            raise bad_term(formula, f"a term is missing after {sign or '~'!r}")
        if re.match(r"offset\s*\(", term):
            raise bad_term(term, "an offset belongs in fit(offset=...)")
        if found := _random_terms(term):
            if sign == "-":
                raise bad_term(term, "a random term cannot be subtracted")
            random += found
        elif term:
            fixed.append(f"{sign} {term}")
    return Formula("".join(left), " ".join(fixed).lstrip("+ ") or "1", tuple(random))


def _random_terms(term: str) -> list[RandomTerm]:
    """Read ``(effects | factor)``; a term without a bar gives none."""
    inner = re.sub(r"^diag\s*(?=\()", "", term)
    is_diagonal, depth = inner != term, 0
    while (unwrapped := _unwrapped(inner)) is not None:
        inner, depth = unwrapped, depth + 1
    sides = [text for _, text in _split(inner, "|")]
    if not depth or len(sides) == 1:
        if _has_bar(term):
            raise bad_term(term, "a random term must stand alone in parentheses")
        return []
    if len(sides) == 3 and not sides[1] and "||" in inner:
        is_diagonal, sides = True, sides[::2]
    if len(sides) != 2 or not all(sides) or _has_bar(sides[0]):
        raise bad_term(term, "a random term is written (effects | factor)")
    # Each factor of ``a/b/c`` is the combination of all the columns so far.
    columns: list[str] = []
    found = []
    for _, level in _split(sides[1], "/"):
        for _, name in _split(level, ":"):
            if not (match := _NAME.fullmatch(name)):
                cause = (
                    "the factor must be a column's name, or several joined by : or /"
                )
                raise bad_term(term, cause)
            columns.append(match[1] or match[2])
        if len(set(columns)) < len(columns):
            raise bad_term(term, "the factor names a column twice")
        found.append(RandomTerm(term, sides[0], tuple(columns), not is_diagonal))
    return found


def write_formula(
    n_fixed: int, has_intercept: bool, random: Sequence[RandomSpec]
) -> str:
    """Write a model out over features x0, x1, ... and labels g0, g1, ..."""
    terms = [str(int(has_intercept)), *(f"x{j}" for j in range(n_fixed))]
    for index, spec in enumerate(random):
        effects = iter(["1"] * spec.has_intercept + [f"x{j}" for j in spec.slopes])
        for size in spec.blocks:
            terms.append(f"(0 + {' + '.join(islice(effects, size))} | g{index})")
    return " + ".join(terms)
