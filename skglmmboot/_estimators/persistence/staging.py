"""Build fitted state aside, so that a failed fit leaves none half old and half new."""

from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

Estimator = TypeVar("Estimator")
Result = TypeVar("Result")
P = ParamSpec("P")


def draft_of(estimator: Estimator) -> Estimator:
    """Return a twin to fit. It shares the values, so replace them and change none."""
    draft = object.__new__(type(estimator))
    vars(draft).update(vars(estimator))
    return draft


def install(draft: Estimator, estimator: Estimator) -> None:
    """Hand over the draft's state by one assignment, which Ctrl-C cannot split."""
    estimator.__dict__ = vars(draft).copy()


def all_or_nothing(
    method: Callable[Concatenate[Estimator, P], Result],
) -> Callable[Concatenate[Estimator, P], Result]:
    """Run a method on a draft, and install that if it returns."""

    @wraps(method)
    def staged(self: Estimator, /, *args: P.args, **kwargs: P.kwargs) -> Result:
        draft = draft_of(self)
        result = method(draft, *args, **kwargs)
        install(draft, self)
        return result

    return staged
