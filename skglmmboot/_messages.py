"""Helpers for the text of warnings and errors."""

import inspect
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import SupportsInt

from skglmmboot import exceptions

_MOST_NAMED = 12
# The name of a warning's class, and its message: what ``diagnostics_`` holds.
Diagnostic = tuple[str, str]
# Stands in place of the class for a remark that only the report shows.
NOTE = "Note"


def listed(items: Iterable[object]) -> str:
    """Quote items for a message, cutting a long list short."""
    quoted = [repr(str(item) if isinstance(item, str) else item) for item in items]
    hidden = len(quoted) - _MOST_NAMED
    return ", ".join(quoted[:_MOST_NAMED]) + (f" and {hidden} more" * (hidden > 0))


def counted(count: SupportsInt, noun: str) -> str:
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def warn(category: type[Warning], message: str) -> None:
    """Issue a warning at the first line outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("skglmmboot."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def as_diagnostics(found: Iterable[Warning | str]) -> list[Diagnostic]:
    return [(NOTE if isinstance(w, str) else type(w).__name__, str(w)) for w in found]


def renamed(
    diagnostics: list[Diagnostic], names: Mapping[str, str]
) -> list[Diagnostic]:
    """Replace an array's column names x0, x1, ... by better ones."""
    return [
        (category, re.sub(r"\bx\d+\b", lambda m: names.get(m[0], m[0]), message))
        for category, message in diagnostics
    ]


def warn_of(diagnostics: Iterable[Diagnostic]) -> None:
    for category, message in diagnostics:
        if category != NOTE:
            warn(getattr(exceptions, category), message)
