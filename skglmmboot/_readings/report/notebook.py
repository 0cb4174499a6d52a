"""What a notebook shows of a fitted inference, below scikit-learn's diagram."""

from skglmmboot._messages import NOTE, counted
from skglmmboot._readings.analysis import Analysis
from skglmmboot._readings.report import paper
from skglmmboot._readings.report.rendering import Block, Paragraph, TableBlock, render

# About what fits on a screen.
_MOST_TERMS = 20
_MOST_WARNINGS = 8


def summary_html(analysis: Analysis) -> str:
    """Return the table of coefficients and the warnings. It sets no colours."""
    table = paper.table(analysis, False, 2)
    rows = [list(map(str, row)) for row in table[:_MOST_TERMS].itertuples()]
    blocks: list[Block] = [TableBlock(["Term", *table.columns], rows)]
    if hidden := len(table) - len(rows):
        blocks.append(Paragraph(f"{counted(hidden, 'more term')}: see summary()."))
    of_input = analysis.training["warnings"] if analysis.training else []
    diagnostics = [*of_input, *analysis.require_inference("summary").diagnostics]
    warnings = [
        f"{kind}: {text}" for kind, text in dict.fromkeys(diagnostics) if kind != NOTE
    ]
    blocks += map(Paragraph, warnings[:_MOST_WARNINGS])
    if hidden := len(warnings[_MOST_WARNINGS:]):
        blocks.append(Paragraph(f"{counted(hidden, 'more warning')}: see report()."))
    return render(blocks).html
