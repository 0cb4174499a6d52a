"""What fits a round: the user's regressor, or least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from skglmmboot._input.columns.containers import take_rows
from skglmmboot._model.boosting.folds import Targets
from skglmmboot._process import held_warnings
from skglmmboot._typing import Array

# The ridge penalty, as a share of the information of whitened features, so a round is
# shrunk by about 3%. A judgement.
_RIDGE = 0.03


@dataclass(frozen=True)
class Trees:
    """A ``Learner`` of clones of any regressor."""

    template: Any
    X: Any  # an array or a frame
    rng: np.random.Generator
    n_jobs: int | None
    on_round: Callable[[], object]

    def __call__(self, targets: list[Targets]) -> tuple[list[Any], Array]:
        tasks = [delayed(_fitted)(self._seeded(), self.X, fold) for fold in targets]
        results = Parallel(self.n_jobs, prefer="threads")(tasks)
        regressors, predictions = zip(*results, strict=True)
        if not np.isfinite(predictions).all():
            raise ValueError(
                f"regressor: the {type(self.template).__name__} predicted NaN or "
                "infinity for the training rows."
            )
        self.on_round()
        return list(regressors), np.column_stack(predictions)

    def _seeded(self) -> Any:
        """Clone the template, with a fresh seed wherever the user has set none."""
        regressor = clone(self.template)
        seed = int(self.rng.integers(2**31 - 1))
        params = regressor.get_params()
        unset = [k for k in params if k.endswith("random_state") and params[k] is None]
        return regressor.set_params(**dict.fromkeys(unset, seed))


def weighing_name(regressor: Any) -> tuple[Any, str]:
    """Return the step that takes the weights, and the keyword that reaches it."""
    if hasattr(regressor, "refit") and hasattr(regressor, "estimator"):
        return weighing_name(regressor.estimator)  # a search passes keywords on
    if not hasattr(regressor, "steps"):
        return regressor, "sample_weight"
    name, step = regressor.steps[-1]
    step, keyword = weighing_name(step)
    return step, f"{name}__{keyword}"


def require_input(regressor: Any, X: Any, y: Array, rows: Array) -> None:
    """Fit the regressor to some rows of X, so that it raises if it cannot take X."""
    X = take_rows(X, rows)
    targets = Targets(np.arange(len(rows)), y[rows] - y.mean(), np.ones(len(rows)))
    with held_warnings():
        if not np.isfinite(_fitted(clone(regressor), X, targets)[1]).all():
            raise ValueError(
                f"regressor: the {type(regressor).__name__} predicted NaN."
            )


def _fitted(regressor: Any, X: Any, targets: Targets) -> tuple[Any, Array]:
    rows, residuals, weights = targets
    training = take_rows(X, rows)
    # scikit-learn's histograms fail on a column that is wholly missing in a fold.
    for j in np.flatnonzero(np.asarray(pd.isna(training)).all(axis=0)):
        if isinstance(training, np.ndarray):
            training[:, j] = 0.0
        elif training.dtypes.iloc[j].kind == "f":
            training.isetitem(j, 0.0)
    # A Pipeline's own keyword is refused under routing, and would need a request.
    with config_context(enable_metadata_routing=False):
        regressor.fit(training, residuals, **{weighing_name(regressor)[1]: weights})
    return regressor, np.ravel(regressor.predict(X))


def least_squares(X: Array, targets: list[Targets]) -> tuple[list[Array], Array]:
    """Fit each fold by ridge regression: (X W X' + ridge n I)⁻¹ X W r, on its n rows.

    X is whitened, and (terms, rows). Return each fold's coefficients, and the
    predictions as (rows, folds).
    """
    coefficients = []
    for rows, residuals, weights in targets:
        weighted = X[:, rows] * weights
        gram = weighted @ X[:, rows].T + _RIDGE * len(rows) * np.eye(len(X))
        coefficients.append(np.linalg.solve(gram, weighted @ residuals))
    return coefficients, (np.array(coefficients) @ X).T
