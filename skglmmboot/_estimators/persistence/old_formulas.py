"""Recover the ``Encoding`` of a pickle of format 2, which formulaic evaluated whole.

Its terms keep the meanings that they were fitted with: formulaic's algebra, Python's
operators, and booleans as numbers.
"""

import ast
import re
from importlib import import_module
from typing import Any

import numpy as np

from skglmmboot._estimators.persistence.records import dump
from skglmmboot._input.columns.column import read_column
from skglmmboot._input.columns.inputs import Inputs, InputType
from skglmmboot._input.formula import evaluation, functions, values
from skglmmboot._input.formula.encoder import Encoder
from skglmmboot._input.formula.encoding import Encoding
from skglmmboot._input.formula.terms import Expansion
from skglmmboot._input.formula.translation import ALIAS, Expression, translate
from skglmmboot._input.formula.values import FittedExpression, Value

State = dict[str, Any]
_STAND_INS = 16  # made-up rows; a few suffice, since nothing is learnt from them


def migrate_encoding(old: State, summaries: State) -> State:
    """Return the stored ``Encoding`` for an old one.

    If its features cannot be reproduced it gets no blocks, and refuses to predict.
    """
    inputs = _stand_ins(old, summaries)
    try:
        new = _relearn(old, inputs)
    except (ValueError, KeyError):
        new = None
    if new and new.names == old["names"]:
        return dump(new)
    return dump(
        Encoding(inputs.types, [], None, [], old["names"], old["sources"], old["terms"])
    )


def _stand_ins(old: State, summaries: State) -> Inputs:
    """Make rows across the training range, from which to tell the terms' widths."""
    types, columns, codes = {}, {}, {}
    for name in old["inputs"]:
        levels, shares, is_typed = old["categories"].get(name, (None, None, False))
        if levels is None:
            summary = summaries[name]
            data = np.resize(
                summary["values"]
                or np.linspace(summary["low"], summary["high"], _STAND_INS),
                _STAND_INS,
            )
        else:
            codes[name] = np.arange(_STAND_INS) % len(levels)
            data = levels[codes[name]]
        columns[name] = read_column(name, data)
        kind = "category" if is_typed else columns[name].kind
        types[name] = InputType(
            kind=kind, is_ranked=False, levels=levels, shares=shares
        )
    return Inputs(_STAND_INS, types, columns, codes)


def _relearn(old: State, inputs: Inputs) -> Encoding:
    """Rebuild the encoding with the knots, means and levels that formulaic stored."""
    transforms, categories = State(), State()
    for state, _ in old["parts"]:
        transforms |= {
            _key(text): stored for text, stored in state["transforms"].items()
        }
        categories |= state["categories"]

    def learn(expression: Expression, inputs: Inputs) -> tuple[FittedExpression, Value]:
        learnt = {
            number: transforms[_key(_written(call, expression))]
            for number, call in enumerate(evaluation.calls(ast.parse(expression.code)))
            if getattr(call.func, "id", "") in functions.LEARNING
        }
        known = FittedExpression(
            expression=(),
            learnt=learnt,
            levels=categories.get(expression.name),
            dependence="none",
        )
        return values.learn(expression, inputs, known)

    encoder = Encoder(inputs, learn, booleans_span=False)
    if not old["parts"]:
        encoder.add_columns()
    for state, _ in old["parts"]:
        expansion = _expansion(state["text"], tuple(old["inputs"]))
        for term in expansion.terms:
            if any(e.is_literal for e in term) and any(
                e.name in categories for e in term
            ):
                raise ValueError("formulaic may have scaled such a term twice")
        encoder.add(expansion)
    return encoder.encoding(old["terms"])


def _expansion(text: str, available: tuple[str, ...]) -> Expansion:
    """Expand a formula into terms as formulaic does."""

    def expression(factor: Any) -> Expression:
        if factor.eval_method.value == "lookup":
            return Expression.of_column(factor.expr)
        translated = translate(factor.expr, available, is_r=False)
        # formulaic's exp10 is the tenth power.
        return translated._replace(
            name=factor.expr,
            code=translated.code.replace("exp10(", "(lambda v: v ** 10)("),
        )

    terms = list(import_module("formulaic").Formula(text))
    others = [
        tuple(expression(factor) for factor in term.factors if factor.expr != "1")
        for term in terms
        if str(term) != "1"
    ]
    return Expansion(len(others) < len(terms), tuple(others))


def _written(call: ast.Call, expression: Expression) -> str:
    def name(alias: re.Match[str]) -> str:
        return re.sub(r"\W", "_", expression.columns[int(alias[0][1:])])

    return re.sub(rf"\b{ALIAS.pattern}\b", name, ast.unparse(call))


def _key(call: str) -> str:
    """Normalize a call's text, which formulaic used as the key of its state."""
    call = re.sub(r"\bQ\('(.*?)'\)", lambda m: re.sub(r"\W", "_", m[1]), call)
    return re.sub(r"\b_(?=\d)", "", call)
