"""The coefficients as a paper prints them."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from skglmmboot._inference.bootstrap.bootstrap import Bootstrap
from skglmmboot._input.columns import checks
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.report.rendering import percent

_BLANK = "–"
# Smaller p-values are printed as "<0.001", by convention.
_LEAST_P = 0.001
_LATEX = {symbol: f"\\{symbol}" for symbol in "&%$#_{}"}
_LATEX |= {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "–": "--"}
# After a row's end, a bracket or a star would be read as an option of it.
_LATEX |= {"[": "{[}", "*": "{*}", "∞": r"$\infty$"}
_NUMBER = r"(\d+(\.\d+)?(e[-+]?\d+)?|∞)"
# A dash, or a negative number with any stars, and any error or interval in brackets.
_NEGATIVE = re.compile(
    rf"-({_NUMBER}%?\**( ?[\[(]-?{_NUMBER}(, ?-?{_NUMBER})?[\])])?)?"
)

Escape = Callable[[str], str]


def _for_latex(text: str) -> str:
    return " ".join(text.split()).translate(str.maketrans(_LATEX))


def _for_markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|$~&])", r"\\\1", " ".join(text.split()))


def _for_csv(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    text = re.sub(r"[\r\n]+", " ", text)  # a line break could start a new cell
    is_formula = re.match(r"\s*[-=+@]", text) and not _NEGATIVE.fullmatch(text)
    return f"'{text}" if is_formula else text


def _for_excel(text: str) -> str:
    """Do as for CSV. A workbook's cells have types, so fewer texts become formulas."""
    return f"'{text}" if text.startswith(("=", "{=")) else text


def _escaped_value(value: Any, escape: Escape) -> Any:
    return escape(str(value)) if isinstance(value, str | tuple | list) else value


def _escaped_axis(axis: pd.Index, escape: Escape) -> pd.Index:
    levels = [axis.get_level_values(level) for level in range(axis.nlevels)]
    levels = [level.map(lambda v: _escaped_value(v, escape)) for level in levels]
    escaped = pd.MultiIndex.from_arrays(levels) if levels[1:] else levels[0]
    return escaped.set_names([_escaped_value(name, escape) for name in axis.names])


def _escaped(frame: pd.DataFrame, escape: Escape) -> pd.DataFrame:
    """Return a plain copy with its cells, its labels and its axes' names escaped."""
    plain = pd.DataFrame(frame, copy=True)
    for position, dtype in enumerate(plain.dtypes):
        if dtype.kind in "OU":
            cells = plain.iloc[:, position].astype(object)
            plain.isetitem(position, cells.map(lambda v: _escaped_value(v, escape)))
    plain.index, plain.columns = (_escaped_axis(axis, escape) for axis in frame.axes)
    return plain


class _EscapingExports:
    """The exports of a frame or a Series. pandas' own ``to_html`` escapes already."""

    def _frame(self: Any) -> pd.DataFrame:
        return pd.DataFrame(self)

    def _export(
        self, method: str, escape: Escape, args: tuple, options: dict[str, Any]
    ) -> Any:
        frame = self._frame()
        plain = _escaped(frame, escape)
        # Options name columns as the user knows them.
        renamed = dict(zip(frame.columns, plain.columns, strict=True))

        def label(key: Any) -> Any:
            return renamed.get(key, _escaped_value(key, escape))

        if options.get("columns") is not None:
            options["columns"] = list(map(label, options["columns"]))
        if isinstance(formatters := options.get("formatters"), dict):
            options["formatters"] = {label(k): f for k, f in formatters.items()}
        return getattr(plain, method)(*args, **options)

    def to_latex(self, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("escape") is False:
            return self._frame().to_latex(*args, **kwargs)
        return self._export("to_latex", _for_latex, args, kwargs | {"escape": False})

    def to_markdown(self, *args: Any, **kwargs: Any) -> Any:
        # Markdown prints nested labels as tuples, whose text would double each escape.
        frame = self._frame()
        frame.index, frame.columns = (axis.to_flat_index() for axis in frame.axes)
        plain = _escaped(frame, _for_markdown)
        return plain.to_markdown(*args, **{"disable_numparse": True} | kwargs)

    def to_csv(self, *args: Any, **kwargs: Any) -> Any:
        return self._export("to_csv", _for_csv, args, kwargs)

    def to_excel(self, *args: Any, **kwargs: Any) -> Any:
        return self._export("to_excel", _for_excel, args, kwargs)


class TextTable(_EscapingExports, pd.DataFrame):
    """A frame whose text stays text in exports, as does that of frames made from it."""

    @property
    def _constructor(self) -> type["TextTable"]:
        return TextTable

    @property
    def _constructor_sliced(self) -> type["TextColumn"]:
        return TextColumn


class TextColumn(_EscapingExports, pd.Series):
    """A column or a row of a ``TextTable``."""

    @property
    def _constructor(self) -> type["TextColumn"]:
        return TextColumn

    @property
    def _constructor_expanddim(self) -> type[TextTable]:
        return TextTable


def _fixed(value: float, decimals: int) -> str:
    if not np.isfinite(value):
        return _BLANK if np.isnan(value) else "-" * (value < 0) + "∞"
    if abs(value) >= 1e6 or decimals > 8:
        return f"{value:.2e}"
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def _decimals(width: float, digits: int) -> int:
    """Return at least ``digits`` decimals, and so many significant in ``width``."""
    return (
        max(digits, int(digits - 1 - np.floor(np.log10(width))))
        if 0 < width < np.inf
        else digits
    )


def _p_value(value: float, least: float) -> str:
    if value < _LEAST_P or value <= least * (1 + 1e-9):
        return f"<{max(np.ceil(least / _LEAST_P - 1e-9), 1) * _LEAST_P:.3f}"
    return _fixed(value, 3)


def table(analysis: Analysis, exponentiate: bool, digits: int) -> pd.DataFrame:
    """Format each term's estimate, interval, degrees of freedom and p-value as text."""
    checks.require_flag("exponentiate", exponentiate)
    checks.require_count("digits", digits)
    inference = analysis.require_inference("table")
    terms = analysis.terms
    limits = inference.of_terms(analysis.level)
    is_bootstrap = isinstance(inference, Bootstrap)
    estimates = np.where(inference.fit_summary.has_estimate, terms.params, np.nan)
    numbers = np.column_stack([estimates, limits.interval])
    with np.errstate(over="ignore", invalid="ignore"):
        numbers = np.exp(numbers) if exponentiate else numbers
        sizes = np.fmin(
            numbers[:, 2] - numbers[:, 1], numbers[:, 0] if exponentiate else np.inf
        )
    rows = []
    for row, size, p_value, effective_size in zip(
        numbers.tolist(), sizes, limits.p_values, limits.effective_size, strict=True
    ):
        estimate, lower, upper = (
            _fixed(value, _decimals(size, digits)) for value in row
        )
        interval = _BLANK if lower == _BLANK else f"[{lower}, {upper}]"
        # The least p-value that R resamples can give is 2 / (R + 1).
        least = 2.0 / (effective_size + 1) if is_bootstrap else 0.0
        rows.append(
            [
                estimate,
                interval,
                _fixed(float(effective_size), 1),
                _p_value(p_value, least),
            ]
        )
    header = [
        "exp(Estimate)" if exponentiate else "Estimate",
        f"{percent(analysis.level)} CI",
        "df",
        "p",
    ]
    formatted = TextTable(rows, pd.Index(terms.names, name="Term"), header)
    return formatted.drop(columns="df") if is_bootstrap else formatted
