"""Learn an ``Encoding`` from the training rows, term by term."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import product
from math import prod
from typing import NamedTuple

from skglmmboot._input.columns.inputs import Inputs
from skglmmboot._input.formula import coding, evaluation, values
from skglmmboot._input.formula.coding import FULL, REDUCED, Piece
from skglmmboot._input.formula.encoding import Block, Encoding, Part
from skglmmboot._input.formula.terms import Expansion, term_name
from skglmmboot._input.formula.tokens import bad_term
from skglmmboot._input.formula.translation import Expression
from skglmmboot._input.formula.values import FittedExpression, Value
from skglmmboot._limits import require_terms
from skglmmboot._typing import Array

Learner = Callable[[Expression, Inputs], tuple[FittedExpression, Value]]
_REMEDY = "Drop an interaction, or make a column of many levels a grouping factor"


class Encoded(NamedTuple):
    encoding: Encoding
    features: Array
    offset: Array | None


class Encoder:
    """Collects features. A slope shares the column of its fixed effect."""

    def __init__(
        self, inputs: Inputs, learn: Learner = values.learn, booleans_span: bool = True
    ) -> None:
        self._inputs = inputs
        self._learn = learn
        self._booleans_span = booleans_span
        self._numbers: dict[tuple[str, tuple[str, ...]], int] = {}
        self._expressions: list[Expression] = []
        self._fitted: list[FittedExpression] = []
        self._values: list[Value] = []
        self._blocks: list[Block] = []
        self._features: dict[tuple[str, tuple[int, ...], int], int] = {}
        self._offsets: list[int] = []

    def _number(self, expression: Expression) -> int:
        key = expression.code, expression.columns
        if key not in self._numbers:
            fitted, value = self._learn(expression, self._inputs)
            self._numbers[key] = len(self._values)
            self._expressions.append(expression)
            self._fitted.append(fitted)
            self._values.append(value)
        return self._numbers[key]

    def add_columns(self) -> dict[str, list[int]]:
        """Add each input as a term. Categories always drop their first level."""
        numbers = [self._number(Expression.of_column(n)) for n in self._inputs.types]
        for number, input_type in zip(
            numbers, self._inputs.types.values(), strict=True
        ):
            if input_type["levels"] is not None:
                self._values[number] = self._values[number]._replace(
                    labels=list(input_type["levels"])
                )
        terms = [[number] for number in numbers]
        pieces = [[(REDUCED,)] for _ in terms]
        return dict(
            zip(self._inputs.types, self._add_terms(terms, pieces), strict=True)
        )

    def add(
        self, expansion: Expansion, is_span_alone: bool = True
    ) -> dict[str, list[int]]:
        """Add a formula's terms, and return the features of each.

        ``is_span_alone`` says that only the span of the columns matters, which is not
        so for uncorrelated random effects. Booleans then stay 0/1 numbers, which have
        plainer names, if that gives as many columns as coding them as categories.
        """
        terms = [list(map(self._number, term)) for term in expansion.terms]
        for term, numbers in zip(expansion.terms, terms, strict=True):
            cells = prod(
                max(coding.width(self._values[n], FULL), 1 + self._spans(n))
                for n in numbers
            )
            self._require(cells - 1, f"The term {term_name(term)[:80]!r}")
        chosen = self._pieces(terms, expansion.has_intercept, self._booleans_span)
        if is_span_alone and any(value.is_boolean for value in self._values):
            plain = self._pieces(terms, expansion.has_intercept, False)
            if self._count(terms, plain) == self._count(terms, chosen):
                chosen = plain
        for offset in expansion.offsets:
            number = self._number(offset)
            value = self._values[number]
            if value.data.shape[1:] != (1,):
                raise bad_term(offset.name, "an offset must be one column of numbers")
            self._offsets.append(number)
        by_term: dict[str, list[int]] = {}
        added = self._add_terms(terms, chosen)
        for term, features in zip(expansion.terms, added, strict=True):
            by_term.setdefault(term_name(term), []).extend(features)
        return by_term

    def _spans(self, number: int) -> bool:
        return self._values[number].spans_intercept

    def _pieces(
        self, terms: list[list[int]], has_intercept: bool, booleans_span: bool
    ) -> list[list[Piece]]:
        """Choose each term's codings, so that no column is redundant."""
        booleans = {n for n, value in enumerate(self._values) if value.is_boolean}
        spanning = {n for n in range(len(self._values)) if self._spans(n)}
        spanning |= booleans if booleans_span else set()
        # A literal only scales its term, so it takes no part in the ranks.
        literals = {n for n, e in enumerate(self._expressions) if e.is_literal}
        varying = [[n for n in term if n not in literals] for term in terms]
        by_term = []
        for term, pieces in zip(
            terms, coding.pieces_of(varying, spanning, has_intercept), strict=True
        ):
            plain = {
                n: REDUCED for n in term if n in literals or n in booleans - spanning
            }
            by_number = (
                dict(zip((n for n in term if n not in literals), p, strict=True))
                for p in pieces
            )
            by_term.append(
                [tuple((codings | plain)[n] for n in term) for codings in by_number]
            )
        return by_term

    def _count(self, terms: list[list[int]], pieces: Sequence[Sequence[Piece]]) -> int:
        return sum(
            prod(
                coding.width(self._values[n], how)
                for n, how in zip(term, piece, strict=True)
                if how
            )
            for term, term_pieces in zip(terms, pieces, strict=True)
            for piece in term_pieces
        )

    def _require(self, n_features: int, subject: str) -> None:
        n_rows, n_inputs = self._inputs.n_rows, len(self._inputs.types)
        require_terms(
            n_rows, float(min(n_features, 10**30)), subject, _REMEDY, n_inputs
        )

    def _add_terms(
        self, terms: list[list[int]], pieces: Sequence[Sequence[Piece]]
    ) -> list[list[int]]:
        self._require(
            max(len(self._features), self._count(terms, pieces)),
            "X, once its categories are coded",
        )
        return [
            [
                feature
                for piece in term_pieces
                for feature in self._add_block(term, piece)
            ]
            for term, term_pieces in zip(terms, pieces, strict=True)
        ]

    def _add_block(self, term: list[int], piece: Piece) -> list[int]:
        """Add the features of one piece of a term, and return their positions."""
        parts: list[Part] = []
        names = []
        for number, how in zip(term, piece, strict=True):
            expression, value = self._expressions[number], self._values[number]
            if not how:
                continue
            try:
                matrix, part_names = coding.coded(expression.name, value, how)
            except (ValueError, TypeError, IndexError) as error:
                raise evaluation.failure(expression, error) from error
            parts.append((number, value.is_boolean, matrix))
            names += [part_names] * (not expression.is_literal)
        numbers = tuple(part[0] for part in parts)
        n_known = len(self._features)
        joined = [":".join(reversed(cell)) for cell in product(*reversed(names))]
        # Two categories, such as 7 and "7", may be written alike.
        repeats = Counter[str]()
        targets = []
        for name in joined:
            key = name, numbers, repeats[name]
            targets.append(self._features.setdefault(key, len(self._features)))
            repeats[name] += 1
        if len(self._features) > n_known:
            self._blocks.append((targets, parts))
        return targets

    def encoding(self, terms: dict[str, list[int]]) -> Encoding:
        """Return the encoding so far. ``terms`` maps fixed terms to their features."""
        order = {name: rank for rank, name in enumerate(self._inputs.types)}
        sources = [
            sorted(
                {c for n in numbers for c in self._expressions[n].columns},
                key=order.__getitem__,
            )
            for _, numbers, _ in self._features
        ]
        names = [name for name, _, _ in self._features]
        return Encoding(
            self._inputs.types,
            self._fitted,
            self._blocks,
            self._offsets,
            names,
            sources,
            terms,
        )

    def finish(self, terms: dict[str, list[int]]) -> Encoded:
        encoding = self.encoding(terms)
        made = encoding.assemble(lambda n: self._values[n].data, self._inputs.n_rows)
        return Encoded(encoding, *made)
