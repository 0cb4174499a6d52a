"""The arguments of ``fit``, read and checked, without the rows that are left out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skglmmboot._input.columns import checks
from skglmmboot._input.columns.column import Column
from skglmmboot._input.columns.completeness import RowFilter
from skglmmboot._input.columns.inputs import learn_inputs
from skglmmboot._input.columns.labels import missing_labels
from skglmmboot._input.columns.table import Table, require_numeric
from skglmmboot._input.factors import (
    CodedFactor,
    code_factor,
    factor_index,
    labels_from_columns,
    read_labels,
)
from skglmmboot._input.formula.encoder import Encoder
from skglmmboot._input.formula.encoding import Encoding
from skglmmboot._input.formula.random_terms import RandomSpec
from skglmmboot._input.formula.resolution import RightSide
from skglmmboot._input.formula.terms import term_name
from skglmmboot._input.formula.tokens import bad_term, unknown_column
from skglmmboot._input.outcome import OutcomeReader, Response
from skglmmboot._input.roles import Roles
from skglmmboot._messages import counted
from skglmmboot._typing import Array

# Imputes missing values: (table, positions of the columns, mask of the rows kept).
Filler = Callable[[Table, list[int], Array], Table]


class Written(NamedTuple):
    """What a formula says of the model, beside its features."""

    has_intercept: bool
    random: list[RandomSpec]  # per factor


@dataclass(frozen=True)
class Dataset:
    """The training data. Each per-row array holds only the ``rows`` that were kept."""

    table: Table
    rows: Array  # positions in X of the rows kept
    n_dropped: int  # for a missing value
    y: Array
    weights: Array  # times the trials
    response: Response
    repeats: Array | None  # ``sample_weight``, if there are trials beside it
    offset: Array | None  # the argument's, the column's and the formula's together
    has_offset_argument: bool
    factors: list[CodedFactor]
    feature_positions: list[int]
    trials_position: int | None = None
    offset_position: int | None = None
    values: Array | None = None  # the features, unless another estimator reads X
    # Where the features are not just columns of X: how they are made, and from what.
    encoding: Encoding | None = None
    inputs: tuple[Column, ...] = ()
    written: Written | None = None

    @property
    def feature_names(self) -> list[str]:
        if self.encoding:
            return self.encoding.names
        return [self.table.name(position) for position in self.feature_positions]

    @property
    def n_fixed(self) -> int:
        """The number of features that have coefficients."""
        if self.encoding:
            return sum(map(len, self.encoding.terms.values()))
        return len(self.feature_positions)

    def features(self) -> Array:
        if self.values is not None:
            return self.values
        values = self.table.numbers(self.feature_positions, self.rows)
        checks.require_finite_columns(values, self.feature_names.__getitem__)
        return values

    def with_clusters(
        self, given: object, argument: str, words: tuple[str, ...]
    ) -> "Dataset":
        """Add the columns of X that ``given`` names as factors without random effects.

        They come after the model's factors. ``words`` are the argument's reserved
        values, which never name a column.
        """
        factors, names = list(self.factors), self.table.all_names
        for key in given if isinstance(given, list) else [given]:
            parts = key if isinstance(key, tuple) else (key,)
            if isinstance(key, str):
                parts = (key,) if key in names else tuple(key.split(":"))
            is_columns = all(
                p in names if isinstance(p, str) else checks.is_integer(p)
                for p in parts
            )
            is_word = isinstance(key, str) and key in words
            if (
                is_word
                or not (parts and is_columns)
                or factor_index(key, factors) is not None
            ):
                continue
            (labels,) = labels_from_columns([parts], self.table)
            for column in labels.columns:
                if count := np.count_nonzero(missing_labels(column)[self.rows]):
                    raise ValueError(
                        f"{argument}: {column.name!r} has "
                        f"{counted(count, 'missing label')}. Remove those rows, or "
                        "give them a label."
                    )
            if all(
                len(np.unique(c.factorized[0][self.rows])) < 2 for c in labels.columns
            ):
                raise ValueError(f"{argument}: {labels.name!r} has a single level.")
            factors.append(code_factor(labels, self.rows))
        return replace(self, factors=factors)

    def diagnose(self) -> Iterator[Warning]:
        yield from self.response.diagnose()
        yield from self.encoding.diagnose() if self.encoding else ()


def read_dataset(
    table: Table,
    roles: Roles | None,
    y: object,
    groups: object,
    sample_weight: object,
    offset: object,
    fill: Filler | None = None,
) -> Dataset:
    """Read and check the outcome, weights, labels, offsets and features.

    Rows of weight 0 are left out, as are incomplete ones under ``missing="drop"``.
    With ``roles=None`` the features are another estimator's, and are left unread.
    """
    reads_features = roles is not None
    roles = roles or Roles()
    rows = RowFilter(table.n_rows, roles.drops_missing)
    formula = roles.formula
    for term in formula.random if formula else ():
        for name in set(term.columns).difference(table.all_names):
            raise unknown_column(term.text, name)
    outcome = OutcomeReader(roles, table, y, sample_weight, rows)
    labels = read_labels(
        list(formula.factors) if formula else roles.labels, groups, table
    )
    trials_position, offset_position = (
        None if column is None else table.position(column, name)
        for name, column in (("trials", roles.trials), ("offset", roles.offset))
    )
    taken = {
        trials_position,
        offset_position,
        *(j for factor in labels for j in factor.positions),
    }
    positions = [j for j in range(table.n_columns) if j not in taken]
    right_side, coded = None, []
    if formula:
        skipped = {*outcome.columns, *(table.name(j) for j in taken if j is not None)}
        right_side = RightSide.of(formula, table.all_names, skipped)
        if formula.response.strip("`") in map(term_name, right_side.fixed.terms):
            raise bad_term(formula.response, "the outcome is on the right side as well")
        coded = [name for name, is_coded in right_side.columns.items() if is_coded]
        positions = sorted(
            table.position(name, "formula") for name in right_side.columns
        )

    given_offset = (
        None if offset is None else checks.read_per_row("offset", offset, table.n_rows)
    )
    column_offset = (
        None if offset_position is None else table.numbers([offset_position])[:, 0]
    )
    for vector in (given_offset, column_offset):
        if vector is not None:
            rows.check_vector("offset", vector)
    for column in (column for factor in labels for column in factor.columns):
        rows.check_labels("groups", column)
    if fill:
        for expression in right_side.fixed.offsets if right_side else ():
            taken.update(table.position(name, "formula") for name in expression.columns)
        table = fill(table, [j for j in positions if j not in taken], rows.is_kept)
    columns, values = None, None
    if right_side or (reads_features and table.has_categories(positions)):
        columns = [table.column(position) for position in positions]
        require_numeric(c for c in columns if not right_side and c.kind != "category")
        for column in columns:
            rows.check_column("X", column)
    elif reads_features:
        values = table.numbers(positions)
        rows.check_matrix(values, lambda j: table.name(positions[j]))

    observed = outcome.finish()
    kept = rows.kept
    if len(observed.y) < 2:
        raise ValueError("fit needs at least 2 rows of positive weight; got 1 sample.")
    given_offset = None if given_offset is None else given_offset[kept]
    column_offset = None if column_offset is None else column_offset[kept]
    dataset = Dataset(
        table,
        np.flatnonzero(rows.is_kept),
        rows.n_dropped,
        *observed,
        offset=add_offsets(given_offset, column_offset),
        has_offset_argument=given_offset is not None and bool(given_offset.any()),
        factors=[code_factor(factor, kept) for factor in labels],
        feature_positions=positions,
        trials_position=trials_position,
        offset_position=offset_position,
        values=None if values is None else values[kept],
    )
    if columns is None:
        return dataset
    return _encoded(
        dataset, [column.take(kept) for column in columns], coded, right_side
    )


def _encoded(
    dataset: Dataset,
    columns: list[Column],
    coded: list[str],
    right_side: RightSide | None,
) -> Dataset:
    """Add the features that the formula, or else dummy coding, makes of the columns."""
    inputs = learn_inputs(columns, coded, dataset.weights, bool(right_side))
    written = None
    if right_side:
        encoded, random = right_side.learn(inputs)
        written = Written(right_side.fixed.has_intercept, random)
    else:
        encoder = Encoder(inputs)
        encoded = encoder.finish(encoder.add_columns())
    return replace(
        dataset,
        offset=add_offsets(dataset.offset, encoded.offset),
        values=encoded.features,
        encoding=encoded.encoding,
        inputs=tuple(columns),
        written=written,
    )


def add_offsets(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    if np.ptp(first) and np.array_equal(first, second):
        raise ValueError(
            "The same offset was given twice, and offsets add up. Give it once: as "
            "the argument, as the offset parameter's column, or in the formula."
        )
    return first + second
