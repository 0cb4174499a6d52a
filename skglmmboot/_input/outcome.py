"""The outcome and its weights, from the arguments or from a formula's left side."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skglmmboot._input.columns import checks, labels
from skglmmboot._input.columns.column import Column, read_column
from skglmmboot._input.columns.completeness import RowFilter
from skglmmboot._input.columns.containers import exact_values
from skglmmboot._input.columns.inputs import as_series
from skglmmboot._input.columns.table import Table
from skglmmboot._input.formula import dependence, evaluation
from skglmmboot._input.formula.categories import Coded
from skglmmboot._input.formula.dependence import Dependence
from skglmmboot._input.formula.functions import MAKE_CATEGORIES
from skglmmboot._input.formula.tokens import (
    UnknownColumnError,
    bad_term,
    called,
    tokenize,
)
from skglmmboot._input.formula.translation import Expression, translate
from skglmmboot._input.roles import Roles
from skglmmboot._messages import counted, listed
from skglmmboot._typing import Array
from skglmmboot.exceptions import OutcomeCodingWarning

_NO_AND_YES = {
    *zip(("no", "n", "false", "f", "0"), ("yes", "y", "true", "t", "1"), strict=True),
    *zip(("failure", "fail", "absent"), ("success", "pass", "present"), strict=True),
    *zip(("negative", "neg"), ("positive", "pos"), strict=True),
}


@dataclass(frozen=True)
class Response:
    """How the training rows' outcome was read. Its fields are fitted state."""

    name: str = "y"
    columns: tuple[str, ...] = ()  # those of a left side that was evaluated
    categories: Array | None = None  # the one that counts as 0, and the one as 1
    is_guessed: bool = False  # whether only the alphabet put them in that order
    has_trials: bool = False
    learnt: evaluation.Learnt = field(default_factory=dict)
    dependence: Dependence = "none"

    @property
    def subject(self) -> str:
        """How a message names it."""
        return "y" if self.name == "y" else f"y, the outcome {self.name!r},"

    def diagnose(self) -> Iterator[Warning]:
        yield from dependence.diagnose([(self.name, self.dependence)])
        if self.is_guessed and self.categories is not None:
            zero, one = self.categories.tolist()
            yield OutcomeCodingWarning(
                f"The outcome {self.name!r} counts {one!r} as 1 and {zero!r} as 0, "
                "only because of their alphabetical order. To reverse this, write "
                f"{self.name} == {zero!r} on the left side of the formula. To keep it "
                f"and silence this warning, write {self.name} == {one!r}."
            )


class Observed(NamedTuple):
    y: Array
    weights: Array
    response: Response
    repeats: Array | None  # ``sample_weight``, if there are trials beside it


class OutcomeReader:
    """Reads y and the weights, and removes from ``rows`` those that cannot be used.

    Call ``finish`` once the other inputs have removed theirs. For new rows, ``known``
    says how the training outcome was read.
    """

    def __init__(
        self,
        roles: Roles,
        table: Table,
        y: object,
        sample_weight: object,
        rows: RowFilter,
        known: Response | None = None,
    ) -> None:
        self._table = table
        self._rows = rows
        self._known = known
        self._response = known or Response()
        self.columns: tuple[str, ...] = ()
        self._weights: dict[str, Array] = {}
        if sample_weight is not None:
            self._weights["sample_weight"] = checks.read_per_row(
                "sample_weight", sample_weight, table.n_rows
            )
        if roles.trials is not None:
            position = table.position(roles.trials, "trials")
            self._weights["trials"] = table.numbers([position])[:, 0]
        for weights in self._weights.values():
            rows.leave_out(weights == 0)
        for name, weights in self._weights.items():
            rows.check_vector(name, weights)
            checks.require_weights(name, weights[~np.isnan(weights)])
        text = roles.formula.response if roles.formula else ""
        self._formula_y = (
            self._left_side(text, y is not None, roles.trials) if text else None
        )
        may_be_text = bool(text) or self._response.categories is not None
        self._given_y = None if y is None else self._argument(y, may_be_text)
        if self._formula_y is None and y is None:
            raise ValueError(
                "This method requires y to be passed, but the target y is None."
            )

    def _argument(self, y: Any, may_be_text: bool) -> Column:
        """Read the argument y as numbers or, if it ``may_be_text``, as categories."""
        n_rows = self._table.n_rows
        if (
            may_be_text
            and checks.holds_text(values := exact_values(y))
            and values.size == len(values)
        ):
            checks.require_length("y", len(values), n_rows)
            column = read_column("y", y if values.ndim == 1 else values[:, 0])
            self._rows.check_labels("y", column)
            return column
        numbers = checks.read_floats("y", y, n_rows)
        self._rows.check_vector("y", numbers)
        return Column("y", "number", numbers, np.isnan(numbers))

    def _left_side(
        self, text: str, has_argument: bool, trials: object
    ) -> Column | None:
        """Read the formula's left side; None if X lacks it and y can stand in."""
        table, rows = self._table, self._rows
        is_pair = called(tokenize(text)) == "cbind"
        try:
            expression = translate(text, table.all_names)
        except UnknownColumnError:
            # Without the counts, y alone would be fitted as if of one trial.
            if has_argument and (self._weights or not is_pair):
                self._response = replace(self._response, name=text)
                return None
            raise
        if is_pair and trials is not None:
            raise bad_term(
                text, "cbind gives the trials, so leave the trials parameter out"
            )
        self.columns, name = expression.columns, expression.name
        self._response = replace(self._response, name=name, columns=self.columns)
        sources = [table.column(table.position(n, "formula")) for n in self.columns]
        for source in sources:
            rows.check_column("y", source)
        column = (
            sources[0]
            if expression.is_bare
            else self._evaluate(expression, sources, is_pair)
        )
        if column.kind in ("date", "other"):
            raise ValueError(
                f"The outcome {name!r} must hold numbers, or two categories."
            )
        rows.check_column("y", column)
        return column

    def _evaluate(
        self, expression: Expression, sources: list[Column], is_pair: bool
    ) -> Column:
        """Evaluate the left side on the rows kept; return a column as long as X."""
        rows = self._rows
        rows.require_some()
        sources = [source.take(rows.kept) for source in sources]
        n_rows = np.count_nonzero(rows.is_kept)
        learnt = dict(self._response.learnt)
        # Rows that are left out get a neighbour's value, which nothing reads.
        kept_index = np.maximum(np.cumsum(rows.is_kept) - 1, 0)

        def run(
            chosen: Array | slice, state: evaluation.Learnt, is_learning: bool = False
        ) -> Any:
            series = [as_series(source.take(chosen), source.kind) for source in sources]
            output = evaluation.run(expression, series, state, is_learning)
            if isinstance(output, Coded) and output.levels:
                return pd.Series(pd.Categorical(output.values, output.levels))
            return output.values if isinstance(output, Coded) else output

        result = run(slice(None), learnt, not self._known)
        if np.shape(result) != (n_rows, *[2] * is_pair):
            cause = "the left side must be one column, or cbind(successes, failures)"
            raise bad_term(expression.name, cause)
        if not self._known and np.asarray(result).dtype.kind in "fiub":
            learnt, verdict = dependence.probe(
                expression,
                sources,
                learnt,
                np.asarray(result, dtype=float),
                lambda *a: np.asarray(run(*a), dtype=float),
            )
            self._response = replace(self._response, dependence=verdict)
        self._response = replace(self._response, learnt=learnt)
        if is_pair:
            return self._shares(result[kept_index], expression.name)
        column = read_column(expression.name, result).take(kept_index)
        if column.order == "sorted" or _is_order_chosen(expression, column, sources):
            return column
        return replace(column, order="sorted")

    def _shares(self, counts: Array, name: str) -> Column:
        """Return successes / trials from (rows, 2) counts, and store the trials."""
        if counts.dtype.kind not in "fiu":
            raise bad_term(name, "the outcome's successes and failures must be numbers")
        trials = counts.sum(axis=1, dtype=float)
        self._rows.check_vector("y", trials, f", in {name!r}")
        # A count that was computed from a share may pass 0 by rounding.
        is_negative = (counts < -1e-9 * np.abs(trials[:, None])).any(axis=1)
        if count := np.count_nonzero(is_negative & self._rows.is_kept):
            raise ValueError(
                f"The outcome {name!r} has a negative count in "
                f"{counted(count, 'row')}. "
                "Its two parts are the successes and the failures."
            )
        self._rows.leave_out(trials == 0)
        self._weights["trials"] = trials
        shares = counts[:, 0] / np.where(trials > 0, trials, 1.0)
        return Column(name, "number", shares, np.isnan(shares))

    def finish(self) -> Observed:
        """Return the kept rows' outcome and weights; two versions of y must agree."""
        self._rows.require_some()
        kept = self._rows.kept
        response = self._response
        candidates = self._formula_y, self._given_y
        outcomes = [column.take(kept) for column in candidates if column is not None]
        if not self._known:
            response = replace(response, has_trials="trials" in self._weights)
            if outcomes[0].kind == "category":
                response = _with_categories(response, outcomes[0])
        y, *others = (_numbers(column, response) for column in outcomes)
        if others and not np.allclose(others[0], y, rtol=1e-6, atol=0):
            raise ValueError(
                f"y differs from the formula's left side, {response.name!r}. Give "
                "only one of them."
            )
        given = {name: weights[kept] for name, weights in self._weights.items()}
        weights = multiplied(list(given.values())) if given else np.ones(len(y))
        repeats = given.get("sample_weight") if "trials" in given else None
        return Observed(y, weights, response, repeats)


def _is_order_chosen(
    expression: Expression, column: Column, sources: list[Column]
) -> bool:
    """Tell whether the user ordered a left side's categories, and not the alphabet."""
    for call in evaluation.calls(ast.parse(expression.code)):
        options = {option.arg for option in call.keywords}
        if ast.unparse(call.func) in MAKE_CATEGORIES and (
            (call.args[1:] and ast.unparse(call.func) not in ("C", "interaction"))
            or options & {"levels", "labels", "ref"}
        ):
            return True
    levels = column.distinct()
    return column.factorized[1].tolist() != levels or any(
        source.order != "sorted" and set(levels) <= set(source.distinct())
        for source in sources
    )


def multiplied(weights: list[Array]) -> Array:
    """Return the product of ``sample_weight`` and the trials, or the one given."""
    if weights[1:] and np.ptp(weights[0]) and (weights[0] == weights[1]).all():
        raise ValueError(
            "The trials were given twice: in X, and as sample_weight, which "
            "multiplies them. Leave sample_weight out."
        )
    return np.prod(weights, axis=0)


def read_trials(roles: Roles, table: Table, response: Response) -> Array | None:
    """Return new rows' trials, if X holds them. Their outcomes need not be known."""
    if roles.trials is not None:
        if isinstance(roles.trials, str) and roles.trials not in table.all_names:
            return None
        return table.numbers([table.position(roles.trials, "trials")])[:, 0]
    assert roles.formula
    expression = translate(roles.formula.response, response.columns)
    known = {
        name: table.numbers([table.position(name, "formula")])[:, 0]
        for name in expression.columns
        if name in table.all_names
    }

    def trials(stand_in: float) -> Array:
        series = [
            pd.Series(
                np.nan_to_num(
                    known.get(name, np.full(table.n_rows, np.nan)),
                    nan=stand_in,
                    posinf=np.inf,
                    neginf=-np.inf,
                )
            )
            for name in expression.columns
        ]
        return evaluation.run(expression, series, response.learnt, False).sum(axis=1)

    # The trials are known if they do not depend on what stands in for a missing
    # value, as with k in cbind(k, n - k).
    first, second = trials(0.0), trials(1.0)
    is_known = np.isclose(first, second, rtol=1e-12, atol=1e-9)
    return np.where(is_known, first, np.nan) if is_known.any() else None


def _with_categories(response: Response, column: Column) -> Response:
    """Record which of two categories counts as 1: the later in their order."""
    levels = labels.encode(column, "y", in_own_order=True)[1]
    if len(levels) != 2:
        advice = ""
        if len(levels) > 2:
            advice = (
                f" Say which count as 1, as in {response.name} == "
                f"{levels.tolist()[-1]!r}, or map them to numbers."
            )
        raise ValueError(
            f"The outcome {response.name!r} must hold numbers, or two categories; it "
            f"has {len(levels):,}: {listed(levels.tolist())}.{advice}"
        )
    words = [str(level).strip().casefold() for level in levels]
    # R sorts without regard to case, so "no" comes before "Yes".
    if column.order == "sorted" and levels.dtype == object and words[0] > words[1]:
        levels, words = levels[::-1], words[::-1]
    is_guessed = column.order == "sorted" and tuple(words) not in _NO_AND_YES
    return replace(response, categories=levels, is_guessed=is_guessed)


def _numbers(column: Column, response: Response) -> Array:
    if column.is_numeric:
        return column.numbers
    if response.categories is None:
        raise ValueError(f"{response.subject} must be numeric; it holds text or dates.")
    codes = labels.match(column, response.categories, "y")
    if (codes < 0).any() and (unknown := column.take(codes < 0).distinct()):
        raise ValueError(
            f"The outcome {response.name!r} has {listed(unknown)}, "
            f"where fit saw only {listed(response.categories.tolist())}."
        )
    return codes.astype(float)
