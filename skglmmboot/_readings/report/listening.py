"""Note a thread's warnings, and leave their fate to the user's own filters."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from skglmmboot._messages import Diagnostic
from skglmmboot._process import Shared, this_thread

# scikit-learn's parallel loops rebuild the filters, and keep only their patterns.
_UNKNOWN_TEXT = "Raised inside a parallel step, where its text is not recorded."


class _Text:
    """As a filter's pattern, is shown each message just before its category."""

    pattern = ""

    def match(self, text: str) -> bool:
        this_thread.text = text
        return True


class _NotesAndNeverMatches(type):
    def __subclasscheck__(cls, category: type) -> bool:
        found = category.__name__, vars(this_thread).pop("text", _UNKNOWN_TEXT)
        for heard, held, kinds in getattr(this_thread, "listeners", ()):
            # What is held back further in was never raised, as far as users can see.
            is_raised = held is getattr(this_thread, "held", None)
            if is_raised and issubclass(category, kinds) and found not in heard:
                heard.append(found)
        return False


class _Heard(Warning, metaclass=_NotesAndNeverMatches):
    """As a filter's category, sees every warning on its way to the later filters."""


_LISTENER = ("ignore", _Text(), _Heard, None, 0)


def _remove(entry: object = _LISTENER) -> None:
    with suppress(ValueError):
        warnings.filters.remove(entry)  # type: ignore[attr-defined]


def _remove_all() -> None:
    for _ in range(warnings.filters.count(_LISTENER)):  # type: ignore[arg-type]
        _remove()


_filter = Shared(lambda: _remove_all)


@contextmanager
def heard_warnings(*kinds: type[Warning]) -> Iterator[list[Diagnostic]]:
    """List this thread's distinct warnings of these kinds, shown or not."""
    heard: list[Diagnostic] = []
    outer = getattr(this_thread, "listeners", ())
    this_thread.listeners = (*outer, (heard, getattr(this_thread, "held", None), kinds))
    try:
        with _filter:
            # Python skips the filters for a repeated warning, until they change.
            warnings.simplefilter("ignore", _Heard)
            _remove(("ignore", None, _Heard, None, 0))
            _remove()
            warnings.filters.insert(0, _LISTENER)  # type: ignore[attr-defined]
            yield heard
    finally:
        this_thread.listeners = outer
