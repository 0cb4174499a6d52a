"""Watch warnings, and limit BLAS and OpenMP, without disturbing other threads."""

import threading
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from typing import NamedTuple

from threadpoolctl import ThreadpoolController

this_thread = threading.local()
# scikit-learn's parallel loops rebuild the filters, and keep only their patterns.
_UNKNOWN_TEXT = "Raised inside a parallel step, where its text is not recorded."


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


class Caught(NamedTuple):
    category: type[Warning]
    text: str


class _Text:
    """As a filter's pattern, is shown each message just before its category."""

    pattern = ""

    def match(self, text: str) -> bool:
        this_thread.text = text
        return True


class _NotesEachWarning(type):
    def __subclasscheck__(cls, category: type) -> bool:
        """Tell the watchers, innermost first, and match if one holds it back."""
        warning = Caught(category, vars(this_thread).pop("text", _UNKNOWN_TEXT))
        for caught, holds in reversed(getattr(this_thread, "watchers", ())):
            caught[warning] = None
            if holds:
                return True
        return False


class _Watched(Warning, metaclass=_NotesEachWarning):
    """As a filter's category, sees every warning on its way to the later filters."""


_WATCHER = ("ignore", _Text(), _Watched, None, 0)


def _remove_filter(entry: object = _WATCHER) -> None:
    with suppress(ValueError):
        warnings.filters.remove(entry)  # type: ignore[attr-defined]


def _remove_watchers() -> None:
    for _ in range(warnings.filters.count(_WATCHER)):  # type: ignore[arg-type]
        _remove_filter()


_filter = Shared(lambda: _remove_watchers)


@contextmanager
def watched_warnings(hold: bool) -> Iterator[Collection[Caught]]:
    """Collect this thread's distinct warnings, in order.

    With ``hold`` they go no further, not even to an outer watcher. Without, the user's
    own filters decide their fate. ``warnings.catch_warnings`` could not serve, since it
    swaps the filters of every thread.
    """
    caught: dict[Caught, None] = {}
    outer = getattr(this_thread, "watchers", ())
    this_thread.watchers = (*outer, (caught, hold))
    try:
        with _filter:
            # Python skips the filters for a repeated warning, until they change.
            warnings.simplefilter("ignore", _Watched)
            if warnings.filters[1:2] != [_WATCHER]:
                warnings.filters.insert(0, _WATCHER)  # type: ignore[attr-defined]
            _remove_filter(("ignore", None, _Watched, None, 0))
            yield caught
    finally:
        this_thread.watchers = outer


def held_warnings() -> AbstractContextManager[Collection[Caught]]:
    """Silence this thread's warnings."""
    return watched_warnings(hold=True)


@cache
def _controller(user_api: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=user_api)


_blas_limit = Shared(
    lambda: _controller("blas").limit(limits=1).restore_original_limits
)


def single_threaded_blas() -> AbstractContextManager[None]:
    """Resamples are the parallel axis, and BLAS's thread count changes rounding."""
    return _blas_limit


@contextmanager
def single_threaded_openmp() -> Iterator[None]:
    """Keep OpenMP's loops serial. Unlike BLAS's, its limit is per thread."""
    with ExitStack() as undo:
        for library in _controller("openmp").lib_controllers:
            if (n_threads := library.num_threads) > 1:
                undo.callback(library.set_num_threads, n_threads)
                library.set_num_threads(1)
        yield
