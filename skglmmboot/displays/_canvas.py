"""What the displays share: their axes, and labels made from users' names."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from skglmmboot._input.checks import is_integer
from skglmmboot._input.formula.spelling import as_named
from skglmmboot._messages import listed

_LONGEST_LABEL = 40
_MOST_LINES = 3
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
        labels = list(map(wrapped_label, names))
        lines = [text.split("\n") for text in labels] or [[""]]
        width = 5.5 + 0.07 * max(len(line) for own in lines for line in own)
        height = max(0.1 + 0.16 * max(map(len, lines)), 0.16 * per_row)
        ax = self._open(ax, (width, max(2.6, 1.3 + height * len(labels))))
        ax.set_yticks(np.arange(len(labels)), labels)
        ax.set_ylim(len(labels) - 0.4, -0.6)
        return ax


def label(name: object) -> str:
    """Shorten a name in its middle, and keep dollar signs from becoming mathematics."""
    text = " / ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    text = " ".join(text.split())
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


def choose(key: object, names: Sequence[object], argument: str) -> int:
    """Find one of the names, given as itself or by its position."""
    key = ":".join(key) if isinstance(key, tuple) else as_named(key, names)
    if is_integer(key) and -len(names) <= key < len(names):
        return int(key) % len(names)
    if key not in list(names):
        raise ValueError(f"{argument} must be one of {listed(names)}; got {key!r}.")
    return list(names).index(key)
