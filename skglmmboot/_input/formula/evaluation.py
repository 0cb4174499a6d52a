"""Run an expression's code on its columns, with what it learnt in training."""

import ast
from collections.abc import Callable, Sequence
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

import numpy as np

from skglmmboot._input.formula import functions
from skglmmboot._input.formula.operators import as_number
from skglmmboot._input.formula.tokens import bad_term, too_deep
from skglmmboot._input.formula.translation import ALIAS, Expression
from skglmmboot._process import held_warnings
from skglmmboot.exceptions import DesignTooLargeError

# By the number of a call within its expression: a transform's knots, means or levels,
# or the value of a summary such as ``x.mean()``. It is fitted state.
Learnt = dict[int, Any]


class Program(NamedTuple):
    code: CodeType
    namespace: dict[str, Any]
    is_row_wise: bool  # known to be so, from the functions that it calls


def calls(tree: ast.AST) -> list[ast.Call]:
    """List an expression's calls in the order that numbers them."""
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call)]


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _has_column(tree: ast.AST) -> bool:
    return any(ALIAS.fullmatch(getattr(node, "id", "")) for node in ast.walk(tree))


def _searches_column(node: ast.AST) -> bool:
    """Tell whether it is ``x %in% column``, which looks at all of the column's rows."""
    return isinstance(node, ast.Compare) and any(
        isinstance(sign, ast.In | ast.NotIn) and _has_column(right)
        for sign, right in zip(node.ops, node.comparators, strict=True)
    )


class _Rewriter(ast.NodeTransformer):
    """Gives the operators R's meaning, and leads the calls through ``_run``."""

    def __init__(self, tree: ast.AST) -> None:
        self._numbers = {node: number for number, node in enumerate(calls(tree))}
        # The body of a lambda or a comprehension runs many times, and learns nothing.
        repeated = ast.Lambda | ast.ListComp | ast.GeneratorExp | ast.DictComp
        for node in ast.walk(tree):
            for inner in calls(node) if isinstance(node, repeated) else ():
                self._numbers.pop(inner, None)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
            return node
        left, right = _call("_number", node.left), _call("_number", node.right)
        if isinstance(node.op, ast.Pow):
            return _call("_power", left, right)
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("_Not", node.operand)
        return ast.UnaryOp(node.op, _call("_number", node.operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        return _call(f"_{type(node.op).__name__}", *node.values)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        links = zip(
            node.ops, [node.left, *node.comparators], node.comparators, strict=False
        )
        tests = [
            _call("_compare", ast.Constant(type(o).__name__), a, b) for o, a, b in links
        ]
        return _call("_And", *tests) if tests[1:] else tests[0]

    def visit_Call(self, node: ast.Call) -> ast.expr:
        number = self._numbers.get(node)
        name = getattr(node.func, "id", "")
        has_column = _has_column(node)
        self.generic_visit(node)
        if number is not None:
            head = map(ast.Constant, (number, name, has_column))
            node.args = [*head, node.func, *node.args]
            node.func = ast.Name("_run", ast.Load())
        return node


@lru_cache(maxsize=1024)
def compiled(code: str, is_earlier: bool = False) -> Program:
    """Compile translated code with R's operators, and tell if it works row by row."""
    tree = ast.parse(code, mode="eval")
    plain = functions.FUNCTIONS.keys() - functions.OF_WHOLE_COLUMNS.keys()
    has_plain_calls = all(getattr(c.func, "id", "") in plain for c in calls(tree))
    is_row_wise = has_plain_calls and not any(
        isinstance(node, ast.Subscript | ast.List | ast.Tuple | ast.comprehension)
        or _searches_column(node)
        or (
            isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "contr"
        )
        for node in ast.walk(tree)
    )
    names = tuple(getattr(node, "id", "") for node in ast.walk(tree))
    try:
        tree = ast.fix_missing_locations(_Rewriter(tree).visit(tree))
        program = compile(tree, "<formula>", "eval")
    except RecursionError as error:
        raise too_deep() from error
    return Program(program, functions.namespace(names, is_earlier), is_row_wise)


def run(
    expression: Expression, columns: Sequence[Any], learnt: Learnt, is_learning: bool
) -> Any:
    """Evaluate an expression on its columns.

    With ``is_learning``, transforms' states and summaries such as a mean are stored in
    ``learnt``. Otherwise those in ``learnt`` are reused.
    """
    program = compiled(expression.code, expression.is_earlier)
    n_rows = len(columns[0]) if columns else 0

    def call(
        number: int,
        name: str,
        has_column: bool,
        function: Callable[..., Any],
        /,
        *args: Any,
        **options: Any,
    ) -> Any:
        if name in functions.TAKE_NUMBERS or _takes_floats(function):
            args = tuple(map(as_number, args))
            options |= {"x": as_number(options["x"])} if "x" in options else {}
        if is_learning and name in functions.FUNCTIONS:
            functions.require_arguments(name, args, options)
        if function is functions.LEARNING.get(name):
            state = (learnt if is_learning else dict(learnt)).setdefault(number, {})
            return function(*args, _state=state, **options)
        if number in learnt:
            return learnt[number]
        value = function(*args, **options)
        if is_learning and has_column and _is_summary(value, n_rows):
            learnt[number] = value
        return value

    aliases = {f"_{index}": column for index, column in enumerate(columns)}
    try:
        with held_warnings(), np.errstate(all="ignore"):
            return eval(program.code, {**program.namespace, **aliases, "_run": call})
    except (DesignTooLargeError, ImportError):
        raise
    except Exception as error:  # whatever the user's code raises
        raise failure(expression, error) from error


def failure(expression: Expression, error: Exception) -> ValueError:
    return bad_term(expression.name, " ".join(str(error).split()).rstrip("."))


def _takes_floats(function: Any) -> bool:
    """Tell whether it is a ufunc of floats, whose boolean arguments need converting.

    NumPy would compute the exponential of a boolean in half precision.
    """
    return isinstance(function, np.ufunc) and any("d" in t[0] for t in function.types)


def _is_summary(value: object, n_rows: int) -> bool:
    if not isinstance(value, int | float | np.number | np.ndarray):
        return False
    return np.asarray(value).dtype.kind in "fiu" and np.shape(value)[:1] != (n_rows,)
