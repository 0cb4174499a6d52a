"""Split a formula into its left side, its fixed part and its random terms."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from skglmmboot._input.formula.random_terms import RandomSpec
from skglmmboot._input.formula.tokens import (
    Tokens,
    bad_term,
    called,
    column_name,
    split,
    tokenize,
    written,
)


class RandomTerm(NamedTuple):
    text: str
    effects: str  # the left of the bar, as a formula
    columns: tuple[str, ...]  # whose combination is the factor
    correlated: bool


class Formula(NamedTuple):
    response: str  # empty if there is no left side
    fixed: str
    random: tuple[RandomTerm, ...]

    @property
    def factors(self) -> dict[tuple[str, ...], list[RandomTerm]]:
        """The random terms by factor; ``a:b`` and ``b:a`` are one."""
        by_columns: dict[frozenset[str], list[RandomTerm]] = {}
        for term in self.random:
            by_columns.setdefault(frozenset(term.columns), []).append(term)
        return {terms[0].columns: terms for terms in by_columns.values()}


@lru_cache(maxsize=64)
def parse(formula: str) -> Formula:
    """Parse a formula in lme4's notation, without looking at any data."""
    *left, right = (run for _, run in split(tokenize(formula), ["~"]))
    if any(token.is_operator("=", ",") for token in right):
        cause = (
            "'=' and ',' have no place. Write outcome ~ terms, and no other argument"
        )
        raise bad_term(formula, cause)
    if len(left) > 1:
        raise bad_term(formula, "there is more than one '~'")
    if not right or right[-1].is_operator("+", "-"):
        last = right[-1].text if right else "~"
        raise bad_term(formula, f"a term is missing after {last!r}")
    random: list[RandomTerm] = []
    fixed = " ".join(_fixed_terms(right, random)).removeprefix("+ ").strip()
    return Formula(written(left[0]) if left else "", fixed or "1", tuple(random))


def _fixed_terms(tokens: Tokens, random: list[RandomTerm]) -> Iterator[str]:
    """Yield a sum's fixed terms, each with its sign, and collect its random ones."""
    is_subtracted = False
    for sign, term in split(tokens, "+-"):
        is_subtracted ^= sign == "-"
        if not term:
            continue
        if not _has_bar(term) and not _is_structure(term):
            yield f"{'-' if is_subtracted else '+'} {written(term)}"
        elif is_subtracted:
            raise bad_term(written(term), "a random term cannot be subtracted")
        elif _is_structure(term):
            random += _random_terms(term)
        elif [token.kind for token in term] == ["("]:
            yield from _fixed_terms(term[0].inner, random)
        else:
            raise bad_term(
                written(term), "a random term must stand alone in parentheses"
            )
        is_subtracted = False


def _has_bar(tokens: Tokens) -> bool:
    """Tell whether there is a bar outside any call; inside one it means "or"."""
    return any(
        token.is_operator("|")
        or (
            token.kind == "("
            and (not index or tokens[index - 1].kind == "operator")
            and _has_bar(token.inner)
        )
        for index, token in enumerate(tokens)
    )


def _is_structure(term: Tokens) -> bool:
    """Tell whether a term is ``(... | ...)``, or a call such as ``diag(... | ...)``."""
    structures = (
        "us",
        "diag",
        "cs",
        "ar1",
        "toep",
        "ou",
        "gau",
        "mat",
        "rr",
        "homdiag",
    )
    is_bracket = [token.kind for token in term] == ["("] or called(term) in structures
    return is_bracket and any(token.is_operator("|") for token in term[-1].inner)


def _random_terms(term: Tokens) -> list[RandomTerm]:
    """Read ``(effects | factor)`` as a term per factor; ``a/b`` gives two."""
    text, structure = written(term), called(term) or "us"
    if structure not in ("us", "diag"):
        raise bad_term(
            text,
            f"the covariance {structure!r} is not available. Write (effects | factor) "
            "for a full one, or (effects || factor) for a diagonal one",
        )
    sides = [run for _, run in split(term[-1].inner, "|")]
    if len(sides) == 3 and not sides[1] and "||" in text:
        structure, sides = "diag", sides[::2]
    if len(sides) != 2 or not all(sides) or _has_bar(sides[0]):
        raise bad_term(text, "a random term is written (effects | factor)")
    factors = _factors(sides[1], text)
    if len(set(factors[-1])) < len(factors[-1]):
        raise bad_term(text, "the factor names a column twice")
    return [RandomTerm(text, written(sides[0]), f, structure == "us") for f in factors]


def _factors(tokens: Tokens, text: str) -> list[tuple[str, ...]]:
    """Expand nesting: ``a/b/c`` gives the factors a, a:b and a:b:c."""
    factors: list[tuple[str, ...]] = []
    for _, level in split(tokens, "/"):
        outer = factors[-1] if factors else ()
        if [token.kind for token in level] == ["("]:
            factors += [outer + inner for inner in _factors(level[0].inner, text)]
        else:
            factors.append(outer + _combined(level, ":", text))
    return factors


def _combined(tokens: Tokens, separator: str, text: str) -> tuple[str, ...]:
    columns: tuple[str, ...] = ()
    for _, part in split(tokens, separator):
        if called(part) in ("factor", "as.factor", "C", "interaction"):
            inner = _combined(part[1].inner, ",", text)
        elif len(part) == 1 and part[0].kind in ("name", "quoted"):
            inner = (column_name(part[0]),)
        else:
            cause = "the factor must be a column's name, or several joined by : or /"
            raise bad_term(text, cause)
        columns += inner
    return columns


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
