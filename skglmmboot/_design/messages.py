"""Helpers for the text of warnings and errors."""

import sys
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import SupportsInt

_MOST_NAMED = 12


def listed(items: Iterable[object]) -> str:
    """Quote items for a message, cutting a long list short."""
    quoted = [repr(str(item) if isinstance(item, str) else item) for item in items]
    hidden = len(quoted) - _MOST_NAMED
    return ", ".join(quoted[:_MOST_NAMED]) + (f" and {hidden} more" * (hidden > 0))


def counted(count: SupportsInt, noun: str) -> str:
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def warn(warning: Warning) -> None:
    """Issue a warning at the first line outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").startswith("skglmmboot."):
        level, frame = level + 1, frame.f_back
    warnings.warn(warning, stacklevel=level)
