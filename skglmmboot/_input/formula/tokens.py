"""A formula's text as a tree of tokens, nested by its brackets."""

import re
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

from skglmmboot.exceptions import DesignTooLargeError

# A round value, meant to keep recursive parsing within Python's recursion limit.
MOST_NESTING = 64
_LONGEST_QUOTE = 120  # characters of a term that an error message repeats
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""
    (?P<space>\s+|\#.*)
    | (?P<quoted>`[^`]*`)
    | (?P<text>[rb]?(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'))
    | (?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?(?![\w.]))
    | (?P<name>(?:\w+::(?=[a-zA-Z]))?[\w.]+)
    | (?P<operator>%in%|%/%|%%|\*\*|//|[<>=!]=|&&|.)
    """,
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str  # a group of ``_TOKEN``, or the bracket that holds ``inner``
    text: str
    start: int
    inner: tuple["Token", ...] = ()

    def is_operator(self, *texts: str) -> bool:
        return self.kind == "operator" and self.text in texts


Tokens = Sequence[Token]


class UnknownColumnError(ValueError):
    """A formula names a column that X lacks."""


def unknown_column(term: str, name: str) -> UnknownColumnError:
    return UnknownColumnError(*bad_term(term, f"{name!r} is not a column of X").args)


def bad_term(term: str, cause: str) -> ValueError:
    term = term.strip()
    if len(term) > _LONGEST_QUOTE:
        term = f"{term[:_LONGEST_QUOTE]}..."
    return ValueError(f"formula: in {term!r}, {cause}.")


def too_deep() -> DesignTooLargeError:
    return DesignTooLargeError(
        f"formula: its brackets or operations are nested beyond the limit of "
        f"{MOST_NESTING} levels. Compute the innermost parts as columns of X."
    )


@lru_cache(maxsize=256)
def tokenize(text: str) -> tuple[Token, ...]:
    """Split text into tokens. A bracket becomes one token that holds its contents."""
    levels: list[list[Token]] = [[]]
    opened: list[int] = []
    for match in _TOKEN.finditer(text):
        kind, piece = str(match.lastgroup), match[0]
        if kind == "operator" and piece in "`'\"":
            raise bad_term(text[match.start() :], f"{piece!r} is never closed")
        if kind == "operator" and piece in _CLOSERS:
            opened.append(match.start())
            levels.append([])
            if len(opened) > MOST_NESTING:
                raise too_deep()
        elif kind == "operator" and piece in _CLOSERS.values():
            if not opened or _CLOSERS[text[opened[-1]]] != piece:
                raise bad_term(text[: match.end()], f"{piece!r} closes nothing")
            start, inner = opened.pop(), tuple(levels.pop())
            levels[-1].append(
                Token(text[start], text[start : match.end()], start, inner)
            )
        elif kind != "space":
            levels[-1].append(Token(kind, piece, match.start()))
    if opened:
        raise bad_term(text[opened[0] :], f"{text[opened[-1]]!r} is never closed")
    return tuple(levels[0])


def written(tokens: Tokens) -> str:
    """Write tokens as they were typed, with one space for any gap or comment."""
    pieces, end = [], tokens[0].start if tokens else 0
    for token in tokens:
        text = token.text
        if token.kind in _CLOSERS:
            text = f"{token.kind}{written(token.inner)}{_CLOSERS[token.kind]}"
        pieces.append(" " * (token.start > end) + text)
        end = token.start + len(token.text)
    return "".join(pieces)


def split(tokens: Tokens, separators: Collection[str]) -> list[tuple[str, list[Token]]]:
    """Return the runs between these operators, each with the operator before it."""
    runs: list[tuple[str, list[Token]]] = [("", [])]
    for token in tokens:
        if token.is_operator(*separators):
            runs.append((token.text, []))
        else:
            runs[-1][1].append(token)
    return runs


def called(tokens: Tokens) -> str | None:
    """Return the function's name, if the tokens are one call."""
    is_call = [token.kind for token in tokens] == ["name", "("]
    return tokens[0].text.rpartition("::")[2] if is_call else None


def column_name(token: Token) -> str:
    return token.text[1:-1] if token.kind == "quoted" else token.text
