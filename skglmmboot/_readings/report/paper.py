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


class TextTable(pd.DataFrame):
    """A frame whose exports to markup escape its text."""

    @property
    def _constructor(self) -> type["TextTable"]:
        return TextTable

    def _escaped(self, escape: Callable[[str], str]) -> pd.DataFrame:
        def text(value: Any) -> Any:
            return escape(" ".join(value.split())) if isinstance(value, str) else value

        cells = [list(map(text, row)) for row in self.to_numpy(object)]
        return pd.DataFrame(cells, self.index.map(text), self.columns.map(text))

    def to_latex(self, *args: Any, **kwargs: Any) -> Any:
        if kwargs.get("escape") is False:
            return super().to_latex(*args, **kwargs)
        escaped = self._escaped(lambda text: text.translate(str.maketrans(_LATEX)))
        return escaped.to_latex(*args, **kwargs | {"escape": False})

    def to_markdown(self, *args: Any, **kwargs: Any) -> Any:
        escaped = self._escaped(
            lambda text: re.sub(r"([\\`*_\[\]<>|$~&])", r"\\\1", text)
        )
        return escaped.to_markdown(*args, **{"disable_numparse": True} | kwargs)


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
