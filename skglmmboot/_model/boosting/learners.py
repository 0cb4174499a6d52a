"""What fits a round: the user's regressor, or least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed

from skglmmboot._model.boosting.folds import Targets
from skglmmboot._typing import Array

# On whitened features, as a share of their information.
_RIDGE = 0.03


@dataclass(frozen=True)
class Trees:
    """A ``Learner`` of clones of any regressor."""

    template: Any
    X: Array
    rng: np.random.Generator
    n_jobs: int | None
    on_round: Callable[[], object]

    def __call__(self, targets: list[Targets]) -> tuple[list[Any], Array]:
        tasks = [delayed(_fitted)(self._seeded(), self.X, own) for own in targets]
        regressors, found = zip(
            *Parallel(self.n_jobs, prefer="threads")(tasks), strict=True
        )
        if not np.isfinite(found).all():
            raise ValueError(
                f"regressor: the {type(self.template).__name__} predicted NaN or "
                "infinity for the training rows."
            )
        self.on_round()
        return list(regressors), np.column_stack(found)

    def _seeded(self) -> Any:
        """Each fit gets a seed of its own, unless the user has set one."""
        regressor, seed = clone(self.template), int(self.rng.integers(2**31 - 1))
        params = regressor.get_params()
        unset = [k for k in params if k.endswith("random_state") and params[k] is None]
        return regressor.set_params(**dict.fromkeys(unset, seed))


def weighing_name(regressor: Any) -> tuple[Any, str]:
    """Return the step that takes the weights, and the keyword that reaches it."""
    if not hasattr(regressor, "steps"):
        return regressor, "sample_weight"
    name, step = regressor.steps[-1]
    step, keyword = weighing_name(step)
    return step, f"{name}__{keyword}"


def _fitted(regressor: Any, X: Array, targets: Targets) -> tuple[Any, Array]:
    rows, residuals, weights = targets
    # A Pipeline's own keyword is refused under routing, and would need a request.
    with config_context(enable_metadata_routing=False):
        regressor.fit(X[rows], residuals, **{weighing_name(regressor)[1]: weights})
    return regressor, np.ravel(regressor.predict(X))


def least_squares(X: Array, targets: list[Targets]) -> tuple[list[Array], Array]:
    """Learn each fold's coefficients of the whitened (terms, rows)."""
    found = []
    for rows, residuals, weights in targets:
        weighted = X[:, rows] * weights
        gram = weighted @ X[:, rows].T + _RIDGE * len(rows) * np.eye(len(X))
        found.append(np.linalg.solve(gram, weighted @ residuals))
    return found, (np.array(found) @ X).T
