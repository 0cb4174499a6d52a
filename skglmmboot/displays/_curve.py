"""The expected outcome along one input column."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skglmmboot._estimators.pipelines.wrapped import analysis_of
from skglmmboot._input.columns import checks
from skglmmboot._input.columns.table import Table
from skglmmboot._readings.effects.observed_means import observed_means
from skglmmboot._typing import Array
from skglmmboot.displays._canvas import (
    Display,
    category_ticks,
    distinct_labels,
    label,
    outcome_name,
    shown_values,
)
from skglmmboot.effects import effect_curve

# The rug shows this many quantiles of the data, so its size does not grow with them.
_MARKS = 301
_N_COLOURS = 10  # in matplotlib's default cycle
# Once the colours have run out, these tell the curves apart.
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "osD^v"
_GROUPS = {"s": 10, "alpha": 0.4, "linewidths": 0}
_MOST_COUNTS = 3  # a label lists this many cells' counts; of more, only the range
_MOST_NOTES = 8  # with more categories, a count that they share goes in the title
_WHOSE = {
    "conditional": "for these groups",
    "marginal": "for the population",
    "fixed": "for a typical group",
}


class _Line(NamedTuple):
    """One cell of ``by``. Its tables are indexed by the feature."""

    name: str
    curve: pd.DataFrame
    counts: pd.Series | None
    observed: pd.Series | None


class EffectCurveDisplay(Display):
    """The average prediction as one column varies, with its confidence band.

    Parameters
    ----------
    curve : DataFrame
        The result of ``skglmmboot.effects.effect_curve``.
    confidence_level : float, optional
        Level of its band, if it has one.
    data : ndarray, optional
        The column's observed values, which are marked along the axis.
    outcome : str, default="outcome"
        Its name, for the axis.
    kind : {"conditional", "marginal", "fixed"}, optional
        Whose means these are, which the axis says too.
    counts : Series, optional
        The rows in each cell, indexed as ``curve`` is. By default those of ``data``.
    observed : Series, optional
        Groups' mean outcomes, indexed by their cells.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where it was drawn.
    """

    def __init__(
        self,
        curve: pd.DataFrame,
        confidence_level: float | None = None,
        data: Array | None = None,
        *,
        outcome: str = "outcome",
        kind: str | None = None,
        counts: pd.Series | None = None,
        observed: pd.Series | None = None,
    ) -> None:
        self.curve = curve
        self.confidence_level = confidence_level
        self.data = data
        self.outcome = outcome
        self.kind = kind
        self.counts = counts
        self.observed = observed

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        feature: int | str,
        *,
        ax: Any = None,
        vertical: bool = False,
        join: bool = False,
        observed: bool | str = False,
        y: Any = None,
        sample_weight: Any = None,
        **options: Any,
    ) -> Self:
        """Plot the curve of one raw input column.

        Parameters
        ----------
        estimator : estimator
            A fitted inference or, for a curve without a band, a regressor or Pipeline.
        X : {array-like, sparse matrix, data frame} of shape (n_samples, n_features)
            The rows to average over.
        feature : int or str
            The column, by position or name.
        ax : matplotlib Axes, optional
            By default a new figure.
        vertical, join
            As in ``plot``.
        observed : bool or str, default=False
            Show each group's observed mean in each cell. True takes the groups of the
            factor with the fewest levels, and a name those of that factor or column.
        y : array-like, optional
            For those means, as in ``score``.
        sample_weight : array-like, optional
            Weights of the curve's average, and of those means.
        **options
            Keywords of ``skglmmboot.effects.effect_curve``: ``by``, ``kind``, ...

        Returns
        -------
        display : EffectCurveDisplay
        """
        curve = effect_curve(
            estimator, X, feature, sample_weight=sample_weight, **options
        )
        analysis = analysis_of(estimator)
        table = Table(X)
        names = [*curve.index.names[:-1], feature]
        columns = [
            shown_values(table.column(table.position(name, "feature")))
            for name in _keys(names, table)
        ]
        counts, means = None, None
        if len(columns) == len(names):
            counts = (
                pd.DataFrame(dict(enumerate(columns)))
                .groupby(list(range(len(names))), sort=False)
                .size()
            )
        if observed:
            checks.require(counts is not None, "feature", "a column of X", feature)
            given = {name: options.get(name) for name in ("groups", "offset")}
            means = observed_means(
                analysis, X, y, sample_weight, given, columns, observed
            )
        return cls(
            curve,
            options.get("confidence_level") or analysis.level or None,
            columns[-1] if columns else None,
            outcome=outcome_name(analysis.model),
            kind=curve.attrs["kind"] if analysis.model.factors else None,
            counts=counts,
            observed=means,
        ).plot(ax, vertical=vertical, join=join)

    def plot(
        self, ax: Any = None, *, vertical: bool = False, join: bool = False
    ) -> Self:
        """Draw on ``ax`` or a new figure, and return this display.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default a new figure.
        vertical : bool, default=False
            Put the outcome of categories on the vertical axis, where a curve's is.
        join : bool, default=False
            Join each category's mean to the next's, for ordered ones.
        """
        curve = self.curve
        index = curve.index.get_level_values(-1)
        by = list(curve.index.names[:-1])
        outcome = f"Expected {label(self.outcome)}"
        notes = [_WHOSE[self.kind]] if self.kind else []
        if "lower" in curve and self.confidence_level:
            notes.append(f"with {100 * self.confidence_level:g}% interval")
        outcome += "\n" * bool(notes) + ", ".join(notes)
        lines = [_Line("", curve, self.counts, self.observed)]
        if by:
            keys = curve.index.droplevel(-1).unique()
            lines = [
                _Line(name, *(_part(table, key) for table in lines[0][1:]))
                for key, name in zip(keys, distinct_labels(keys), strict=True)
            ]
        if is_curve := index.dtype.kind in "fiu":
            ax = self._draw_curves(ax, lines)
        else:
            ax = self._draw_categories(ax, lines, index.unique(), vertical, join)
        across, up = (label(index.name), outcome)[:: 1 if is_curve or vertical else -1]
        ax.set(xlabel=across, ylabel=up)
        if by:
            ax.legend(
                ax.lines[-len(lines) :],
                # Older matplotlib hides a label that starts with an underscore.
                [" " * name.startswith("_") + name for name, *_ in lines],
                title=label(tuple(by)),
                loc="upper left",
                bbox_to_anchor=(1, 1),
                frameon=False,
            )
        return self

    def _draw_curves(self, ax: Any, lines: list[_Line]) -> Any:
        """Draw a numeric column's curves and bands, above a rug of its values."""
        ax = self._open(ax)
        for j, (_, curve, _, observed) in enumerate(lines):
            dashes = _DASHES[j // _N_COLOURS % len(_DASHES)]
            (line,) = ax.plot(curve.index, curve["estimate"], linestyle=dashes)
            if "lower" in curve:
                style = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
                ax.fill_between(curve.index, curve["lower"], curve["upper"], **style)
            if observed is not None:
                ax.scatter(observed.index, observed, color=line.get_color(), **_GROUPS)
        if self.data is not None:
            values = pd.Series(self.data).dropna().to_numpy(dtype=float)
            marks = np.quantile(values, np.linspace(0, 1, _MARKS), method="nearest")
            marks = marks[(marks >= curve.index.min()) & (marks <= curve.index.max())]
            ax.vlines(
                marks,
                0,
                0.03,
                "0.2",
                alpha=0.3,
                linewidth=1,
                transform=ax.get_xaxis_transform(),
            )
        return ax

    def _draw_categories(
        self, ax: Any, lines: list[_Line], names: pd.Index, vertical: bool, join: bool
    ) -> Any:
        """Draw each category's means and intervals, with the lines side by side."""
        notes = self._notes(lines, names)
        rows = np.arange(len(names))
        if vertical:
            ax = self._open(
                ax, (float(np.clip(0.22 * len(names) * len(lines), 6.4, 16)), 4.2)
            )
            is_shared = len(names) > _MOST_NOTES and len(set(notes)) == 1
            category_ticks(ax, names, () if is_shared else notes)
            if is_shared:
                ax.set_title(notes[0], loc="right", fontsize="medium")
        else:
            ax = self._open_with_rows(ax, names, len(lines))
            if notes:
                pairs = zip(distinct_labels(names), notes, strict=True)
                ax.set_yticks(rows, [f"{name} ({note})" for name, note in pairs])
        order, bars = (1, ax.vlines) if vertical else (-1, ax.hlines)
        width = 0.5 / len(lines)
        for j, (_, curve, _, observed) in enumerate(lines):
            places = rows + width * (j + 0.5) - 0.25
            marker = _MARKERS[j % len(_MARKERS)] + "-" * join
            (line,) = ax.plot(
                *(places, curve["estimate"])[::order], marker, markersize=5, linewidth=1
            )
            if "lower" in curve:
                bars(places, curve["lower"], curve["upper"], line.get_color())
            if observed is not None:
                cells = _positions(names, observed.index)
                # Beside the interval, so that neither hides the other.
                beside = places[cells[cells >= 0]] + min(0.3 * width, 0.08)
                ax.scatter(
                    *(beside, observed[cells >= 0])[::order],
                    color=line.get_color(),
                    **_GROUPS,
                )
        return ax

    def _notes(self, lines: list[_Line], names: pd.Index) -> list[str]:
        """Count the rows of each category's cells, in the order of the legend."""
        counts = [line.counts for line in lines if line.counts is not None]
        if len(lines) == 1 and not counts and self.data is not None:
            counts = [pd.Series(self.data).value_counts()]
        # A column that is set to values of its own has no rows to count.
        if not counts or not any(map(len, counts)):
            return []
        by_category = np.zeros((len(names) + 1, len(counts)), dtype=int)
        for j, line_counts in enumerate(counts):
            by_category[_positions(names, line_counts.index), j] = line_counts
        return [f"n = {_counted(row)}" for row in by_category[:-1].tolist()]


def _counted(cells: list[int]) -> str:
    if min(cells) == max(cells):
        return f"{cells[0]:,}" + " each" * (len(cells) > 1)
    if len(cells) > _MOST_COUNTS:
        return f"{min(cells):,} to {max(cells):,}"
    return " / ".join(f"{count:,}" for count in cells)


def _positions(names: pd.Index, values: pd.Index) -> Array:
    """Find values among the names, or give -1. As in Python, 1 == 1.0 == True."""
    places = {name: j for j, name in enumerate(names)}
    return np.array([places.get(value, -1) for value in values], dtype=int)


def _part(table: Any, key: object) -> Any:
    """Keep the rows whose index starts with this key, and drop it from them."""
    if table is None:
        return None
    is_kept = np.array([cell == key for cell in table.index.droplevel(-1)], dtype=bool)
    return table[is_kept].droplevel(list(range(table.index.nlevels - 1)))


def _keys(names: list[Any], table: Table) -> list[Any]:
    """Return those of the columns that X holds; none, unless it holds the last."""
    known = {table.name(j): j for j in range(table.n_columns)}
    keys = [known.get(name) if isinstance(name, str) else name for name in names]
    return [] if keys[-1] is None else [key for key in keys if key is not None]
