"""Find a term however it is spaced or quoted, and in any order of a product."""

import ast
import re
from collections.abc import Iterable
from contextlib import suppress

from skglmmboot._input.formula.tokens import (
    Tokens,
    column_name,
    split,
    tokenize,
    written,
)


def as_named(key: object, names: Iterable[object]) -> object:
    """Return the one name that ``key`` is a spelling of, or else the key itself."""
    texts = [name for name in dict.fromkeys(names) if isinstance(name, str)]
    if not isinstance(key, str) or key in texts:
        return key
    wanted = _spelling(key)
    matches = [name for name in texts if _spelling(name) == wanted]
    return matches[0] if len(matches) == 1 else key


def pattern_of(name: str) -> str:
    """Return a regular expression for the name, with any spacing and quotes."""
    pieces = re.findall(r"\w+|\S", name) if "(" in name else [name]
    return r"\s*".join("['\"]" if p in "'\"" else re.escape(p) for p in pieces)


def _spelling(text: str) -> frozenset[str]:
    try:
        return frozenset(_normal(run) for _, run in split(tokenize(text), ":"))
    except ValueError:
        return frozenset([text])


def _normal(tokens: Tokens) -> str:
    if [token.kind for token in tokens] == ["{"]:
        tokens = tokens[0].inner
    text = "".join(
        column_name(t) if t.kind == "quoted" else written([t]) for t in tokens
    )
    text = text.replace("^", "**").replace("`", "").replace('"', "'")
    with suppress(SyntaxError, RecursionError):
        text = ast.unparse(ast.parse(text, mode="eval"))
    return "".join(text.split())
