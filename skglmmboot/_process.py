"""Hold back warnings, and limit BLAS, without disturbing other threads."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache

from threadpoolctl import ThreadpoolController

this_thread = threading.local()


class Shared:
    """A process-wide change, from its first user's entry to its last one's exit."""

    def __init__(self, apply: Callable[[], Callable[[], object]]) -> None:
        self._apply, self._lock, self._users = apply, threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo = self._apply()
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo()


class _MatchesInHoldingThreads(type):
    def __subclasscheck__(cls, category: type) -> bool:
        if (held := getattr(this_thread, "held", None)) is None:
            return False
        held.append(category)
        return True


class _Held(Warning, metaclass=_MatchesInHoldingThreads):
    """As a filter's category, matches all warnings of a thread that holds them."""


def _remove_filter() -> None:
    with suppress(ValueError):
        warnings.filters.remove(("ignore", None, _Held, None, 0))  # type: ignore[attr-defined]


_filter = Shared(lambda: _remove_filter)


@contextmanager
def held_warnings() -> Iterator[list[type]]:
    """Silence this thread's warnings, and list their categories.

    ``warnings.catch_warnings`` would swap the filters of every thread.
    """
    outer, this_thread.held = getattr(this_thread, "held", None), []
    try:
        with _filter:
            warnings.simplefilter("ignore", _Held)
            yield this_thread.held
    finally:
        this_thread.held = outer


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


_blas_limit = Shared(lambda: _controller().limit(limits=1).restore_original_limits)


def single_threaded_blas() -> AbstractContextManager[None]:
    """Resamples are the parallel axis, and BLAS's thread count changes rounding."""
    return _blas_limit
