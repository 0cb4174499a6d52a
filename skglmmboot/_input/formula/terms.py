"""The algebra of terms: what ``+``, ``-``, ``:``, ``*``, ``/`` and ``^`` expand to."""

from collections.abc import Iterable
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from skglmmboot._input.formula.tokens import (
    Tokens,
    bad_term,
    called,
    column_name,
    split,
    tokenize,
    unknown_column,
    written,
)
from skglmmboot._input.formula.translation import Expression, translate
from skglmmboot.exceptions import DesignTooLargeError

# A round value. It stops the expansion of a * b * c * ..., which doubles with each
# column, before that exhausts time or memory.
MOST_TERMS = 10_000
# Products that turn out to be repeats cost time too.
_MOST_PRODUCTS = 100 * MOST_TERMS
# These mean nothing between terms, so brackets around them hold an expression.
_OF_VALUES = ("<", "<=", ">", ">=", "==", "!=", "&", "!", "%%", "%/%")
Term = tuple[Expression, ...]
# Terms in order of appearance, by their expressions' numbers; ``a:b`` is ``b:a``.
_Terms = dict[frozenset[int], tuple[int, ...]]


class Expansion(NamedTuple):
    has_intercept: bool
    terms: tuple[Term, ...]  # main effects first, then pairs, and so on
    offsets: tuple[Expression, ...] = ()

    @property
    def expressions(self) -> list[Expression]:
        return [*chain.from_iterable(self.terms), *self.offsets]


def term_name(term: Term) -> str:
    return ":".join(
        f"`{e.name}`" if e.is_bare and ":" in e.name else e.name for e in term
    )


@lru_cache(maxsize=64)
def expand(text: str, available: tuple[str, ...], taken: frozenset[str]) -> Expansion:
    """Expand one side of a bar, or a fixed part. ``.`` skips the ``taken`` columns."""
    expander = _Expander(text, available, taken)
    expansion = expander.result()
    in_offsets = {name for offset in expansion.offsets for name in offset.columns}
    if expander.has_dot and not in_offsets <= taken:
        return expand(text, available, taken | in_offsets)
    # A misspelt ``. - name`` would leave that column in the model.
    checked = expander.expressions if expander.has_dot else expansion.expressions
    for expression in checked:
        for name in set(expression.columns).difference(available):
            raise unknown_column(expression.name, name)
    return expansion


class _Expander:
    """A recursive-descent parser of Wilkinson-Rogers notation.

    From ``_sum`` down to ``_primary``, each method reads operators that bind tighter.
    ``is_added`` is False within a subtraction, where 0 and 1 swap their meanings.
    """

    def __init__(
        self, text: str, available: tuple[str, ...], taken: frozenset[str]
    ) -> None:
        self._text = text
        self._available = available
        self._taken = taken
        self._numbers: dict[tuple[str, tuple[str, ...]], int] = {}
        self._offsets: set[int] = set()
        self._has_intercept = True
        self._n_products = 0
        self.expressions: list[Expression] = []
        self.has_dot = False

    def result(self) -> Expansion:
        """Expand the text, set the offsets apart, and sort the terms by degree."""
        expanded = self._sum(tokenize(self._text), True)
        offsets = [self.expressions[n] for n in sorted(self._offsets)]
        n_with_offset = sum(
            not self._offsets.isdisjoint(numbers) for numbers in expanded
        )
        are_alone = all(frozenset([number]) in expanded for number in self._offsets)
        if n_with_offset != len(offsets) or not are_alone:
            raise bad_term(
                self._text, "an offset can only be added, as a term of its own"
            )
        terms = [
            tuple(self.expressions[number] for number in numbers)
            for numbers in expanded.values()
            if self._offsets.isdisjoint(numbers)
        ]
        for term in terms:
            if all(expression.is_literal for expression in term):
                raise bad_term(term_name(term), "a number other than 0 or 1 is no term")
        terms.sort(key=lambda term: sum(not e.is_literal for e in term))
        return Expansion(self._has_intercept, tuple(terms), tuple(offsets))

    def _sum(self, tokens: Tokens, is_added: bool) -> _Terms:
        if not tokens or tokens[-1].is_operator("+", "-"):
            raise bad_term(self._text, "a term is missing")
        total: _Terms = {}
        is_subtracted = False
        for sign, run in split(tokens, "+-"):
            is_subtracted ^= sign == "-"
            if not run:
                continue
            terms = self._product(run, is_added != is_subtracted)
            if is_subtracted:
                for key in terms:
                    total.pop(key, None)
            else:
                self._add(total, terms.values())
            is_subtracted = False
        return total

    def _product(self, tokens: Tokens, is_added: bool) -> _Terms:
        """Expand ``a * b`` to a + b + a:b, and ``a / b`` to a + a:b."""
        (_, first), *rest = split(tokens, "*/")
        left = self._nesting(first, is_added)
        for operator, run in rest:
            right = self._nesting(run, is_added)
            self._require_terms(tokens, left, right or left, takes_numbers=False)
            if operator == "*":
                products = self._crossed(left, right)
                self._add(left, chain(right.values(), products.values()))
            else:
                self._add(left, self._crossed(self._merged(left), right).values())
        return left

    def _nesting(self, tokens: Tokens, is_added: bool) -> _Terms:
        left, *rest = (
            self._interaction(r, is_added) for _, r in split(tokens, ["%in%"])
        )
        for right in rest:
            self._require_terms(tokens, left, right, takes_numbers=False)
            left = self._crossed(self._merged(right), left)
        return left

    def _interaction(self, tokens: Tokens, is_added: bool) -> _Terms:
        left, *rest = (self._power(run, is_added) for _, run in split(tokens, ":"))
        for right in rest:
            self._require_terms(tokens, left, right, takes_numbers=True)
            left = self._crossed(left, right)
        return left

    def _require_terms(
        self, tokens: Tokens, left: _Terms, right: _Terms, takes_numbers: bool
    ) -> None:
        """Refuse arithmetic among terms, such as ``1 / x``, which R drops in silence.

        ``2:x`` is formulaic's way to scale a term.
        """
        has_number = not takes_numbers and any(
            all(self.expressions[number].is_literal for number in term)
            for term in chain(left, right)
        )
        if has_number or not (left and right):
            cause = "a number cannot be crossed or nested. Put arithmetic in I(...)"
            raise bad_term(written(tokens), cause)

    def _power(self, tokens: Tokens, is_added: bool) -> _Terms:
        """Expand ``(a + b + c)^k`` to all the interactions of up to k terms."""
        (_, base), *exponents = split(tokens, ["^", "**"])
        terms = self._primary(base, is_added)
        for _, exponent in exponents:
            digits = written(exponent).strip("()L")
            if not (digits.isdecimal() and int(digits) > 0):
                raise bad_term(
                    written(tokens),
                    "terms are crossed to a whole, positive degree. For a power of a "
                    "column, put it in I(...)",
                )
            factor = terms
            for _ in range(min(int(digits), len(factor)) - 1):
                terms = self._crossed(terms, factor)
        return terms

    def _primary(self, tokens: Tokens, is_added: bool) -> _Terms:
        """Read an operand: a column, a call, a bracket, 0, 1 or the dot."""
        if not tokens:
            raise bad_term(self._text, "a term is missing")
        first, text = tokens[0], written(tokens)
        if any(
            t.kind not in "([" and not t.text.startswith(".") for t in tokens[1:]
        ) or (first.kind in ("operator", "text", "[")):
            raise bad_term(
                text,
                "this is no term. Join terms by +, and put arithmetic and "
                "comparisons in I(...)",
            )
        if len(tokens) > 1:
            is_offset = called(tokens) == "offset"
            return self._single(translate(text, self._available), is_offset)
        if first.kind == "(" and any(t.is_operator(*_OF_VALUES) for t in first.inner):
            return self._single(translate(written(first.inner), self._available))
        if first.kind == "(":
            return self._sum(first.inner, is_added)
        if first.kind == "{":
            return self._single(translate(written(first.inner), self._available))
        if text in ("0", "1"):
            self._has_intercept = (text == "1") == is_added
            return {}
        is_attribute = (
            text not in self._available and text.split(".")[0] in self._available
        )
        if first.kind == "number" or is_attribute:
            return self._single(translate(text, self._available))
        if text != ".":
            return self._single(Expression.of_column(column_name(first)))
        self.has_dot = True
        others: _Terms = {}
        for name in self._available:
            if name not in self._taken:
                self._add(others, self._single(Expression.of_column(name)).values())
        return others

    def _single(self, expression: Expression, is_offset: bool = False) -> _Terms:
        key = expression.code, expression.columns
        number = self._numbers.setdefault(key, len(self.expressions))
        if number == len(self.expressions):
            self.expressions.append(expression)
        if is_offset:
            self._offsets.add(number)
        return {frozenset([number]): (number,)}

    def _merged(self, terms: _Terms) -> _Terms:
        whole = tuple(dict.fromkeys(chain.from_iterable(terms.values())))
        return {frozenset(whole): whole} if whole else {}

    def _crossed(self, left: _Terms, right: _Terms) -> _Terms:
        self._n_products += len(left) * len(right)
        self._require_few(self._n_products <= _MOST_PRODUCTS)
        products: _Terms = {}
        self._add(products, (a + b for a in left.values() for b in right.values()))
        return products

    def _add(self, total: _Terms, terms: Iterable[tuple[int, ...]]) -> None:
        for term in terms:
            if (key := frozenset(term)) not in total:
                total[key] = tuple(dict.fromkeys(term))
                self._require_few(len(total) <= MOST_TERMS)

    def _require_few(self, is_few: bool) -> None:
        if not is_few:
            raise DesignTooLargeError(
                f"formula expands beyond the limit of {MOST_TERMS:,} terms. Keep the "
                "interactions to a low degree, as (a + b + c + d)^2 does."
            )
