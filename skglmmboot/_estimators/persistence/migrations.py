"""Bring the state of a pickle from an earlier format to the current one."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from skglmmboot._design.estimability import Estimability
from skglmmboot._estimators.persistence.old_formulas import migrate_encoding
from skglmmboot._estimators.persistence.records import dump
from skglmmboot._estimators.persistence.versioned import State
from skglmmboot._inference.bootstrap.studentizing import Studentizer
from skglmmboot._inference.inference import FitSummary
from skglmmboot._inference.refits import lost_directions
from skglmmboot._inference.refits.replicates import NOT_CONVERGED
from skglmmboot._input.formula.random_terms import RandomSpec
from skglmmboot._input.outcome import Response
from skglmmboot._model.levels.factors import FittedFactor
from skglmmboot._typing import Array

# Format 4 names these attributes for what they hold.
_RENAMED = {
    "_basis": "_fit_summary",
    "_digest": "_training_summary",
    "_evidence": "_likelihood",
    "_pivoting": "_studentizer",
    "_remains": "_estimable_parts",
    "_scatter": "_noise_model",
    "_spread": "_variance",
    "heirs": "children",
}


def _renamed(state: State) -> State:
    return {_RENAMED.get(name, name): value for name, value in state.items()}


def _last_step(estimator: Any) -> Any:
    """As ``routing.last_step``, whose folder depends on this one."""
    return _last_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def _regressor_from_3(state: State) -> State:
    likelihood = state["_evidence"] and _renamed(state["_evidence"])
    return _renamed(state) | {"_weighted_means": None, "_likelihood": likelihood}


def _bootstrap_from_3(state: State) -> State:
    studentizer = Studentizer(*state["_pivoting"]) if state["_pivoting"] else None
    return _renamed(state) | {"_studentizer": dump(studentizer)}


def _wald_from_3(state: State) -> State:
    return _renamed(state) | {"_variance": state["_spread"] | {"correction": None}}


def _regressor_from_2(state: State) -> State:
    old = state["_encoding"]
    return state | {
        "_encoding": old and migrate_encoding(old, state["_input_summaries"]),
        "_response": dump(Response()),
        "n_dropped_": 0,
        "_evidence": None,
        "_scatter": None,
        "_cache": {},
        "_estimability": dump(_old_estimability(state)),
        "_whole_covariances": None,
        "_offset_position": None,
        "_trials_position": None,
    }


def _old_estimability(state: State) -> Estimability:
    rule = Estimability.of_terms(state["aliased_"], state["separated_"])
    scales = np.nan_to_num(state["standard_errors_"])
    return replace(rule, metric=scales[:, None] * rule.metric)


def _regressor_from_1(state: State) -> State:
    pairs = zip(state["_factors"], state["random_covariance_"].values(), strict=True)
    return state | {
        "_factors": [_migrate_factor(*pair, state) for pair in pairs],
        "_dummy_sets": None,
        "_encoding": None,
        "solver_": "exact",
        "_input_summaries": {},
        "robust_cov_params_": np.where(
            np.eye(len(state["params_"])), state["robust_standard_errors_"] ** 2, np.nan
        ),
    }


def _migrate_factor(factor: State, covariance: Array, model: State) -> State:
    """Format 1 can only give a level's SDs with the other factors' effects held."""
    spec = RandomSpec.with_intercept(factor["slopes"], model["covariance"] == "full")
    fitted = FittedFactor(**(factor | dump(spec)), sds=np.empty(0))
    standard = fitted.conditional_covariance(covariance, model["dispersion_"])
    posterior = fitted.to_effects @ standard @ fitted.to_effects.T
    return dump(fitted) | {"sds": np.sqrt(np.abs(posterior.diagonal(axis1=1, axis2=2)))}


def _jackknife_from_2(state: State) -> State:
    covariances = getattr(_last_step(state["estimator_"]), "random_covariance_", {})
    to_effects = [np.eye(len(covariance)) for covariance in covariances.values()]
    spread = state["_spread"]
    # Its lost directions are one standard error long, in the jackknife's coordinates.
    lost = np.sqrt(state["_basis"]["n_rows"]) * spread["lost"] @ spread["to_terms"].T
    lost_terms = np.isnan(state["standard_errors_"])
    new = {"to_effects": to_effects, "lost": lost, "lost_terms": lost_terms}
    return _without_digest(state) | {"_spread": spread | new}


def _bootstrap_from_2(state: State) -> State:
    # Its digest is also of the unused columns, which no later run reads.
    state = _without_digest(state) | {"_identity": state["_identity"] | {"data": None}}
    if (causes := state.get("_causes")) is None:
        return state
    aliased = getattr(_last_step(state["estimator_"]), "aliased_", np.False_)
    is_lost = (causes > 0) & (causes < NOT_CONVERGED) & ~aliased
    estimable_parts = lost_directions.from_terms(
        state["bootstrap_params_"], state["params_"], is_lost
    )
    return state | {"_remains": lost_directions.packed(estimable_parts)}


def _without_digest(state: State) -> State:
    """Only the data could give the report's summary of them."""
    fit_summary = {k: v for k, v in state["_basis"].items() if k != "reference_means"}
    return state | {"_basis": fit_summary, "_digest": None}


def _bootstrap_from_1(state: State) -> State:
    state = state | {"_reference": None}
    state["_columns"] = state["_columns"] and (state["_columns"], None)
    n_replicates = len(state.get("bootstrap_params_", ()))
    state |= {"_pivoting": None, "_term_covariances": np.empty((0, 0), np.float32)}
    state["_has_covariance"] = np.zeros(n_replicates, dtype=bool)
    # Format 1 has no jackknife, and only the data could give one.
    fit_summary = FitSummary(
        state.pop("_has_estimate"),
        len(state["_plan"]["rows"]),
        state["n_levels_"],
        state.pop("_mean_y"),
        np.nan,
        state.pop("_dispersion_shift"),
        None,
    )
    return state | {"_basis": dump(fit_summary)}


# For each estimator: the step that leads from a format to the next.
REGRESSOR = {1: _regressor_from_1, 2: _regressor_from_2, 3: _regressor_from_3}
BOOTSTRAP = {1: _bootstrap_from_1, 2: _bootstrap_from_2, 3: _bootstrap_from_3}
JACKKNIFE = {2: _jackknife_from_2, 3: _renamed}
WALD = {3: _wald_from_3}
ADDED_TO_REGRESSOR = {
    "formula": None,
    "n_quadrature": 1,
    "solver": "auto",
    "trials": None,
    "offset": None,
    "missing": "raise",
    "handle_known": "mode",
}
