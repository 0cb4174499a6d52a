"""The format of a pickle: how it is recorded, checked and brought up to date."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from sklearn.base import BaseEstimator

# Stored with every fitted estimator. Raise it, and add a step to ``migrations``, when
# the meaning or layout of fitted state changes.
FORMAT_VERSION = 4
State = dict[str, Any]


class VersionedEstimator(BaseEstimator):
    """An estimator whose pickles open in every later release."""

    # Maps a format to the function that turns its state into the next format's.
    _migrations: ClassVar[Mapping[int, Callable[[State], State]]] = {}
    # The defaults of parameters that an old pickle may lack, fitted or not.
    _added_parameters: ClassVar[State] = {}

    def __setstate__(self, state: State) -> None:
        state = self._added_parameters | state
        version = state.get("_format_version", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was pickled by a later release of "
                f"skglmmboot, in format {version}. This release reads formats up to "
                f"{FORMAT_VERSION}. Upgrade skglmmboot, or fit the estimator again."
            )
        for old in range(version, FORMAT_VERSION):
            state = self._migrations.get(old, dict)(state)
            state["_format_version"] = old + 1
        super().__setstate__(state)
