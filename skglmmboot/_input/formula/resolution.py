"""A formula's right side, resolved against the columns and the training rows."""

from dataclasses import dataclass

from skglmmboot._input.columns.inputs import Inputs
from skglmmboot._input.formula.encoder import Encoded, Encoder
from skglmmboot._input.formula.parser import Formula, RandomTerm
from skglmmboot._input.formula.random_terms import RandomSpec
from skglmmboot._input.formula.terms import Expansion, expand
from skglmmboot._input.formula.tokens import bad_term


@dataclass(frozen=True)
class RightSide:
    fixed: Expansion
    random: list[list[tuple[RandomTerm, Expansion]]]  # per factor

    @classmethod
    def of(
        cls, formula: Formula, available: tuple[str, ...], taken: set[str]
    ) -> "RightSide":
        """Expand the terms. ``.`` skips the grouping columns and those ``taken``."""
        skipped = frozenset(taken).union(*formula.factors)
        random = [
            [(term, expand(term.effects, available, skipped)) for term in terms]
            for terms in formula.factors.values()
        ]
        for term, effects in (pair for pairs in random for pair in pairs):
            if effects.offsets:
                raise bad_term(term.text, "an offset belongs among the fixed terms")
        return cls(expand(formula.fixed, available, skipped), random)

    @property
    def columns(self) -> dict[str, bool]:
        """Map the columns that it uses to whether it makes categories of them."""
        parts = [
            self.fixed,
            *(effects for pairs in self.random for _, effects in pairs),
        ]
        expressions = [expression for part in parts for expression in part.expressions]
        coded = {name for expression in expressions for name in expression.coded}
        return {name: name in coded for e in expressions for name in e.columns}

    def learn(self, inputs: Inputs) -> tuple[Encoded, list[RandomSpec]]:
        encoder = Encoder(inputs)
        terms = encoder.add(self.fixed)
        random = [_random_spec(pairs, encoder) for pairs in self.random]
        return encoder.finish(terms), random


def _random_spec(
    terms: list[tuple[RandomTerm, Expansion]], encoder: Encoder
) -> RandomSpec:
    """Join one factor's terms, which are uncorrelated; the intercept's comes first."""
    slopes: list[int] = []
    blocks = []
    has_intercept = False
    for term, effects in sorted(terms, key=lambda pair: not pair[1].has_intercept):
        by_term = encoder.add(effects, term.correlated)
        new_slopes = [j for features in by_term.values() for j in features]
        if has_intercept and effects.has_intercept:
            cause = "the factor gets a second intercept. Write (0 + ... | factor)"
            raise bad_term(term.text, cause)
        if set(new_slopes) & set(slopes):
            raise bad_term(term.text, "the factor gets a slope that it already has")
        if not (width := effects.has_intercept + len(new_slopes)):
            raise bad_term(term.text, "there is no effect left of the bar")
        has_intercept |= effects.has_intercept
        slopes += new_slopes
        blocks += [width] if term.correlated else [1] * width
    return RandomSpec(has_intercept, slopes, blocks)
