"""A report as a list of blocks, rendered as plain text and as HTML."""

import html
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

WIDTH = 100
_GAP = "  "


class Heading(NamedTuple):
    text: str


class Paragraph(NamedTuple):
    text: str


class TableBlock(NamedTuple):
    """The first column holds names and the others numbers."""

    header: list[str]
    rows: list[list[str]]


class Facts(NamedTuple):
    pairs: list[tuple[str, str]]


Block = Heading | Paragraph | TableBlock | Facts


class Report(str):
    """Text that a notebook shows as HTML."""

    html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html


def render(blocks: Sequence[Block]) -> Report:
    report = Report("\n\n".join("\n".join(_lines(block)) for block in blocks))
    body = "\n".join(map(_markup, blocks))
    # The classes keep notebooks from reading dollar signs as mathematics.
    report.html = f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'
    return report


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _wrap(text: str, first: str = "") -> list[str]:
    return textwrap.wrap(
        _printable(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=" " * len(first),
        break_on_hyphens=False,
    )


def _lines(block: Block) -> list[str]:
    """Render a block as lines of plain text."""
    if isinstance(block, Heading):
        return [block.text, "-" * len(block.text)]
    if isinstance(block, Paragraph):
        return _wrap(block.text)
    if isinstance(block, Facts):
        width = max(len(label) for label, _ in block.pairs)
        return [
            line for k, v in block.pairs for line in _wrap(v, k.ljust(width) + _GAP)
        ]
    rows = [[_printable(name), *cells] for name, *cells in [block.header, *block.rows]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    room = min(widths[0], WIDTH - sum(width + len(_GAP) for width in widths[1:]))
    lines = []
    for name, *cells in rows:
        # A name too long for its column stands whole above its numbers.
        if len(name) > room:
            lines += _wrap(name)
            name = ""
        numbers = (
            cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True)
        )
        lines.append(_GAP.join([name.ljust(room), *numbers]).rstrip())
    return lines


def _tag(name: str, text: str, align: str = "left") -> str:
    escaped = html.escape(_printable(text)).replace("$", "&#36;")
    return f'<{name} style="text-align:{align}">{escaped}</{name}>'


def _markup(block: Block) -> str:
    if isinstance(block, Heading):
        return _tag("h4", block.text)
    if isinstance(block, Paragraph):
        return _tag("p", block.text)
    if isinstance(block, Facts):
        rows = [_tag("th", label) + _tag("td", text) for label, text in block.pairs]
    else:
        rows = [
            _tag("th", name) + "".join(_tag(tag, cell, "right") for cell in cells)
            for tag, table in (("th", [block.header]), ("td", block.rows))
            for name, *cells in table
        ]
    return "<table>\n" + "".join(f"<tr>{row}</tr>\n" for row in rows) + "</table>"


def number(value: float, digits: int = 3) -> str:
    """Format to ``digits`` significant digits; whole numbers in full up to 1e6."""
    if np.isnan(value):
        return "-"
    if 10**digits <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def outcomes(values: Sequence[float], bounds: tuple[float, float]) -> list[str]:
    """Print means with the digits that tell them from the bounds and each other."""
    points = np.unique([*values, *bounds])
    span = bounds[1] - bounds[0]
    gap = np.diff(points).min()
    digits = 3
    if (largest := np.abs(values).max()) > 0:
        finest = min(span / 1000, max(gap / 2, 1e-7 * largest))
        needed = np.floor(np.log10(largest)) - np.floor(np.log10(finest)) + 1
        digits = int(np.clip(needed, 3, 15))
    return [number(value, digits) for value in values]


def rows_used(n_used: int, n_rows: int) -> str:
    sample = f"a random sample of {n_used:,} of " * (n_used < n_rows)
    return f"{sample}the {n_rows:,} rows"
