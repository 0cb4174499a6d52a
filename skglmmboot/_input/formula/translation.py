"""Turn an expression in R's or Python's notation into Python over aliased columns.

The columns become ``_0``, ``_1`` and so on, so no name is ever read as code.
"""

import ast
import builtins
import keyword
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import takewhile
from typing import NamedTuple

from skglmmboot._input.formula import functions
from skglmmboot._input.formula.tokens import (
    Token,
    Tokens,
    bad_term,
    column_name,
    tokenize,
    too_deep,
    unknown_column,
    written,
)

# Python's words for these have the precedence that the signs have in R.
_OPERATORS = {"^": "**", "&": "and", "&&": "and", "|": "or"}
# These end what a "!" negates.
_LOOSER_THAN_NOT = ("&", "&&", "|", ",", "and", "or", "if", "else", "for")
# R binds these tighter than a product, in this order.
_TIGHT = (
    {":": "_range({}, {})"},
    {"%%": "(({}) % ({}))", "%/%": "(({}) // ({}))", "%in%": "(({}) in ({}))"},
)
_CONSTANTS = {"TRUE": "True", "FALSE": "False", "T": "True", "F": "False"}
_CONSTANTS |= {"NULL": "None", "NA": "np.nan", "Inf": "np.inf", "pi": "np.pi"}
_MODULES = ("np", "contr")
_TYPES = ("bool", "float", "int", "str", "object")
ALIAS = re.compile(r"_\d+")


class Expression(NamedTuple):
    name: str  # as terms show it
    code: str
    columns: tuple[str, ...]  # what the aliases stand for
    coded: tuple[str, ...] = ()  # those of them that it takes as categories
    # Whether functions keep their meanings from before format 4, which stored no such
    # field.
    is_earlier: bool = True

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(name, "_0", (name,))

    @property
    def is_bare(self) -> bool:
        return self.code == "_0"

    @property
    def is_literal(self) -> bool:
        return self.code[0].isdigit() and not self.columns


@lru_cache(maxsize=1024)
def translate(text: str, available: tuple[str, ...], is_r: bool = True) -> Expression:
    """Translate text to code. With ``is_r=False``, operators keep Python's meanings."""
    tokens = tokenize(text)
    writer = _Writer(text, available, is_r)
    try:
        tree = ast.parse(writer.write(tokens, "("), mode="eval")
        if is_r and any(map(_indexes_vector, ast.walk(tree))):
            cause = "square brackets count from 0, unlike R's. Write the value itself"
            raise bad_term(text, cause)
        coded = [writer.columns[int(alias[1:])] for alias in _coded_aliases(tree)]
        code = ast.unparse(tree)
        name = writer.name(tokens)
    except SyntaxError as error:
        cause = f"the expression cannot be read: {error.msg}"
        raise bad_term(text, cause) from error
    except (RecursionError, MemoryError) as error:
        raise too_deep() from error
    if code == "_0" and len(tokens) == 1:
        return Expression.of_column(writer.columns[0])
    columns = tuple(writer.columns)
    return Expression(name, code, columns, tuple(dict.fromkeys(coded)), not is_r)


def _indexes_vector(node: ast.AST) -> bool:
    """Tell whether it takes an element of what R's ``c``, ``seq`` or ``:`` made."""
    if not (isinstance(node, ast.Subscript) and isinstance(node.value, ast.Call)):
        return False
    return getattr(node.value.func, "id", "") in ("c", "seq", "_range")


def _coded_aliases(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        name = getattr(getattr(node, "func", None), "id", None)
        if isinstance(node, ast.Call) and name in functions.MAKE_CATEGORIES:
            named = [option.value for option in node.keywords if option.arg == "x"]
            for argument in node.args[: None if name == "interaction" else 1] + named:
                if isinstance(argument, ast.Name) and ALIAS.fullmatch(argument.id):
                    yield argument.id


class _Piece(NamedTuple):
    text: str
    is_operand: bool  # or a part of one: a call's brackets, a power, a leading sign


class _Writer:
    """Writes an expression's tokens as Python, and collects the columns it uses."""

    def __init__(self, text: str, available: tuple[str, ...], is_r: bool) -> None:
        self._text = text
        self._available = frozenset(available)
        self._is_r = is_r
        self._binds_names = bool(re.search(r"\b(lambda|for)\s+\w", text))
        self._column_starts: set[int] = set()
        self.columns: list[str] = []

    def name(self, tokens: Tokens) -> str:
        """Return the name to show: spaced as Python does, or else as it was typed."""
        names: dict[str, str] = {}

        def aliased(tokens: Tokens) -> Iterator[str]:
            for token in tokens:
                if token.inner:
                    yield from (token.kind, *aliased(token.inner), token.text[-1])
                elif token.start in self._column_starts:
                    names[f"_{token.start}"] = token.text
                    yield f"_{token.start}"
                else:
                    yield "?" if token.is_operator("^") and self._is_r else token.text

        try:
            tree = ast.parse(f"({' '.join(aliased(tokens))})", mode="eval")
        except SyntaxError:
            return written(tokens)
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = names.get(node.id, node.id)
        return ast.unparse(tree)

    def write(self, tokens: Tokens, bracket: str) -> str:
        """Return Python code for the tokens inside a bracket of this kind."""
        pieces: list[_Piece] = []
        follows_operand = False
        index = 0
        while index < len(tokens):
            token, after = tokens[index], tokens[index + 1 : index + 2]
            index += 1
            if token.is_operator("!") and self._is_r:
                # Python takes "not" after an operator only in brackets.
                negated = list(
                    takewhile(lambda t: t.text not in _LOOSER_THAN_NOT, tokens[index:])
                )
                if not negated:
                    raise SyntaxError("nothing follows '!'")
                piece = _Piece(f"(not {self.write(negated, bracket)})", True)
                index += len(negated)
            elif token.kind == "operator":
                if token.text == "|" and after and after[0].text == "|":
                    continue
                is_sign = token.text in "+-~" and not follows_operand
                text = _OPERATORS.get(token.text) if self._is_r else None
                piece = _Piece(text or token.text, is_sign or token.text in ("^", "**"))
            elif token.text == "Q" and (quoted := _quoted_argument(after)) is not None:
                piece = _Piece(self._alias(quoted), True)
                index += 1
            elif follows_operand and (
                column := re.fullmatch(r"\[\s*,\s*(\d+)\s*]", token.text)
            ):
                piece = _Piece(f"_column({pieces.pop().text}, {column[1]})", True)
            else:
                text = self._operand(token, after, follows_operand)
                is_word = keyword.iskeyword(text) and text.islower()
                piece = _Piece(text, not is_word)
            follows_operand = piece.is_operand and token.kind != "operator"
            if piece.is_operand and pieces and pieces[-1].is_operand:
                piece = _Piece(f"{pieces.pop().text} {piece.text}", True)
            pieces.append(piece)
        # Elsewhere a colon is Python's: in a slice, a dict or a lambda.
        has_ranges = bracket == "(" and ("lambda", False) not in pieces
        for templates in _TIGHT[not has_ranges :] if self._is_r else ():
            pieces = _folded(pieces, templates)
        return " ".join(piece.text for piece in pieces)

    def _operand(self, token: Token, after: Tokens, follows_operand: bool) -> str:
        """Return the code for a token that is not an operator."""
        if token.kind in "([{":
            return f"{token.kind}{self.write(token.inner, token.kind)}{token.text[-1]}"
        if token.kind == "number":
            return token.text.removesuffix("L")
        if token.kind == "quoted":
            self._column_starts.add(token.start)
            return self._alias(column_name(token))
        if token.kind == "text" or follows_operand:
            return token.text
        if after and after[0].is_operator("="):
            return token.text.replace(".", "_") + "_" * keyword.iskeyword(token.text)
        is_followed = bool(after) and after[0].kind not in ("operator", "[")
        if keyword.iskeyword(token.text) and is_followed and token.text.islower():
            return token.text
        return self._name(token, is_followed and after[0].kind == "(")

    def _name(self, token: Token, is_called: bool) -> str:
        """Resolve a name as a column, a function, an attribute or a constant."""
        name = token.text.rpartition("::")[2]
        if name in self._available and not is_called:
            self._column_starts.add(token.start)
            return self._alias(name)
        if name in ("sum", "helmert", "treatment", "poly") and not is_called:
            return f"contr.{name}"  # as in C(a, sum)
        if functions.is_known(name) and (is_called or name in functions.CONTRASTS):
            return name.replace(".", "_")
        if "." in name and name.partition(".")[0] in _MODULES:
            return name
        owner = name
        while owner := owner.rpartition(".")[0]:
            if owner in self._available:
                self._column_starts.add(token.start)
                return self._alias(owner) + name[len(owner) :]
        is_builtin = hasattr(builtins, name) if is_called else name in _TYPES
        if name in _CONSTANTS and not is_called:
            return _CONSTANTS[name]
        if is_builtin or keyword.iskeyword(name) or self._binds_names:
            return name
        if is_called:
            raise bad_term(self._text, functions.describe_unknown(name))
        raise unknown_column(self._text, name)

    def _alias(self, column: str) -> str:
        if column not in self._available:
            raise unknown_column(self._text, column)
        if column not in self.columns:
            self.columns.append(column)
        return f"_{self.columns.index(column)}"


def _quoted_argument(after: Tokens) -> str | None:
    """Read the column's name in ``Q("a name")``."""
    inner = after[0].inner if after and after[0].kind == "(" else ()
    is_text = [token.kind for token in inner] == ["text"]
    return str(ast.literal_eval(inner[0].text)) if is_text else None


def _folded(pieces: list[_Piece], templates: dict[str, str]) -> list[_Piece]:
    """Join each of these operators with the operands beside it, from the left."""
    done: list[_Piece] = []
    for piece in pieces:
        done.append(piece)
        if [p.is_operand for p in done[-3:]] == [True, False, True] and (
            template := templates.get(done[-2].text)
        ):
            done[-3:] = [_Piece(template.format(done[-3].text, piece.text), True)]
    return done
