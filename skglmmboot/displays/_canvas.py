"""What the displays share: their axes, and labels made from users' names."""

import re
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from skglmmboot._input.columns.checks import is_integer
from skglmmboot._input.columns.column import Column
from skglmmboot._input.formula.spelling import as_named
from skglmmboot._messages import listed
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._typing import Array

# These four are judgements of what stays legible in a figure of the default size.
_LONGEST_LABEL = 40  # characters in a line
_MOST_LINES = 3  # of a wrapped label
_AXIS_CHARACTERS = 64  # that fit along the axis before its labels are turned
_MOST_TICKS = 80  # from this many categories, only some are named
GUIDE = {"color": "0.6", "linewidth": 0.8, "zorder": 0}


class Display:
    ax_: Any
    figure_: Any

    def _open(self, ax: Any, size: tuple[float, float] = (6.4, 4.0)) -> Any:
        if ax is None:
            try:
                import matplotlib.pyplot as plt
            except ImportError as error:
                raise ImportError(
                    f"{type(self).__name__} needs matplotlib. Install it, or the "
                    "'plot' extra of skglmmboot."
                ) from error
            _, ax = plt.subplots(figsize=size, layout="constrained")
        self.ax_, self.figure_ = ax, ax.figure
        return ax

    def _open_with_rows(
        self, ax: Any, names: Iterable[object], per_row: int = 1
    ) -> Any:
        """Open axes that are tall enough to list these names, the first on top."""
        labels = distinct_labels(names, wrapped_label)
        lines = [text.split("\n") for text in labels] or [[""]]
        width = 5.5 + 0.07 * max(len(line) for parts in lines for line in parts)
        height = max(0.1 + 0.16 * max(map(len, lines)), 0.16 * per_row)
        ax = self._open(ax, (width, max(2.6, 1.3 + height * len(labels))))
        ax.set_yticks(np.arange(len(labels)), labels)
        ax.set_ylim(len(labels) - 0.4, -0.6)
        return ax


def _text(name: object) -> str:
    text = " / ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    return " ".join(text.split())


def label(name: object) -> str:
    """Shorten a name in its middle, and keep dollar signs from becoming mathematics."""
    text = _text(name)
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL // 2 - 1]}…{text[-_LONGEST_LABEL // 2 :]}"
    return text.replace("$", r"\$")


def wrapped_label(name: object) -> str:
    """Break a long name into lines, each part of an interaction on its own."""
    text = " ".join(name.split()) if isinstance(name, str) else ""
    if len(text) <= _LONGEST_LABEL:
        return label(name)
    lines = text.replace(":", ":\n").splitlines()
    if len(lines) == 1:
        lines = textwrap.wrap(text, _LONGEST_LABEL)
        lines[_MOST_LINES - 1 :] = [" ".join(lines[_MOST_LINES - 1 :])]
    return "\n".join(map(label, filter(None, lines)))


def distinct_labels(
    names: Iterable[object], shorten: Callable[[object], str] = label
) -> list[str]:
    """Label names so that no two look alike, by showing where they differ."""
    names = list(names)
    labels = list(map(shorten, names))
    for alike in _alike(labels):
        texts = [_text(names[j]) for j in alike]
        for j, text in zip(alike, _differences(texts), strict=True):
            labels[j] = shorten(text)
    # Names may differ only in their type or spacing, or in too many places.
    for alike in _alike(labels):
        for j in alike:
            name = names[j]
            labels[j] = shorten(
                repr(name.item() if isinstance(name, np.generic) else name)
            )
    if _alike(labels):
        labels = [f"{text} [{j}]" for j, text in enumerate(labels, 1)]
    return labels


def _alike(labels: list[str]) -> list[list[int]]:
    repeated = [text for text, count in Counter(labels).items() if count > 1]
    return [[j for j, other in enumerate(labels) if other == text] for text in repeated]


def _common_start(first: str, second: str) -> str:
    unlike = (j for j, (a, b) in enumerate(zip(first, second, strict=False)) if a != b)
    return first[: next(unlike, len(second))]


def _differences(texts: list[str]) -> list[str]:
    """Shorten each text to its start and the part that sets it apart from the rest."""
    shortened = []
    head = _LONGEST_LABEL // 4
    for text in texts:
        common = (_common_start(text, other) for other in texts if other != text)
        shared = max(common, key=len, default="")
        start = max(shared.rfind(" ") + 1, len(shared) - head)
        short = f"{text[:head]}…{text[start:]}" if start > head else text
        is_long = len(short) > _LONGEST_LABEL
        shortened.append(f"{short[: _LONGEST_LABEL - 1]}…" if is_long else short)
    return shortened


def category_ticks(ax: Any, names: Iterable[object], notes: Sequence[str] = ()) -> None:
    """Name categories along the horizontal axis, turned if they would collide."""
    texts = distinct_labels(names)
    longest = max(map(len, [*texts, *notes]), default=0)
    is_crowded = len(texts) * (longest + 2) > _AXIS_CHARACTERS
    if notes:
        texts = [
            f"{text} ({note})" if is_crowded else f"{text}\n{note}"
            for text, note in zip(texts, notes, strict=True)
        ]
    step = 1 + len(texts) // _MOST_TICKS
    turned = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    )
    ax.set_xticks(np.arange(len(texts))[::step], texts[::step], **turned)
    ax.set_xlim(-0.6, len(texts) - 0.4)


def outcome_name(model: FittedModel) -> str:
    name = model.response.name
    if counts := re.fullmatch(r"cbind\(\s*(`[^`]*`|[^,()]*),.*\)", name):
        return f"share of {counts[1].strip('` ')}"
    return "outcome" if name == "y" else name.strip("`")


def shown_values(column: Column) -> Array:
    return column.numbers if column.kind == "number" else column.as_objects()


def choose(key: object, names: Sequence[object], argument: str) -> int:
    """Find one of the names, given as itself or by its position."""
    key = ":".join(key) if isinstance(key, tuple) else as_named(key, names)
    if is_integer(key) and -len(names) <= key < len(names):
        return int(key) % len(names)
    if key not in list(names):
        raise ValueError(f"{argument} must be one of {listed(names)}; got {key!r}.")
    return list(names).index(key)
