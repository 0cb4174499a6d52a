"""Base classes by which a Pipeline's last step is known as one of ours.

The public classes import this folder, so it cannot import them.
"""

from abc import abstractmethod

from skglmmboot._messages import Diagnostic
from skglmmboot._model.fitted_model import FittedModel
from skglmmboot._model.fitting.fit import Fit


class OurRegressor:
    """``FractionalLogitMixedRegressor``, as the code that wraps it sees it."""

    diagnostics_: list[Diagnostic]

    @abstractmethod
    def _fit(self, X: object, y: object) -> Fit:
        """Fit without warning, and return the solved problem."""

    @abstractmethod
    def _store(self, fit: Fit) -> None:
        """Set the fitted attributes from a solved problem."""

    @abstractmethod
    def _model(self) -> FittedModel:
        """Return the fitted record."""


class OurBoostedModel:
    """``BoostedMixedRegressor``."""
