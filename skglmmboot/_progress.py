"""Progress bars, which by default appear only when someone is waiting for them."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain, islice
from typing import Any, TypeVar

from tqdm import tqdm

Chunk = TypeVar("Chunk")
_QUIET_SECONDS = 2.0
_is_muted = ContextVar("is_muted", default=False)


class _Bar(tqdm):
    """Starts no thread, and has no lock that fixes multiprocessing's start method."""

    monitor_interval = 0


_Bar.set_lock(threading.RLock())


class Progress:
    """The bars of one piece of work, whose clock starts here."""

    def __init__(self, verbose: bool | str = "auto") -> None:
        is_auto = isinstance(verbose, str)
        self.is_shown = _is_watched() if is_auto else bool(verbose)
        self._due = time.monotonic() + _QUIET_SECONDS * is_auto

    def bar(self, title: str, unit: str, **options: Any) -> tqdm:
        delay = max(self._due - time.monotonic(), 0.0)
        # Left unsaid, the environment's TQDM_DISABLE decides.
        hidden = {} if self.is_shown else {"disable": True}
        return _Bar(desc=title, unit=f" {unit}", delay=delay, **hidden, **options)


def tracked(chunks: Iterable[Chunk], title: str) -> Iterator[Chunk]:
    """Yield the chunks of one piece of work, with a bar from the second one on."""
    progress, remaining = Progress(), iter(chunks)
    yield from islice(remaining, 1)
    for second in remaining:
        total = len(chunks) if isinstance(chunks, Sized) else None
        rest = chain([second], remaining)
        yield from progress.bar(
            title, "chunks", iterable=rest, total=total, initial=1, leave=False
        )


@contextmanager
def muted(condition: bool = True) -> Iterator[None]:
    """Hide the automatic bars of the fits inside."""
    token = _is_muted.set(condition or _is_muted.get())
    try:
        yield
    finally:
        _is_muted.reset(token)


def _is_watched() -> bool:
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    return (is_terminal or "ipykernel" in sys.modules) and not _is_muted.get()
