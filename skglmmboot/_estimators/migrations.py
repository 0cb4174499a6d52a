"""Bring the state of a pickle from an earlier format to the current one."""

from dataclasses import asdict
from typing import Any

from skglmmboot._estimators.shared import FORMAT_VERSION
from skglmmboot._inference.record import Basis

State = dict[str, Any]


def migrate_regressor(state: State) -> State:
    if state.get("_format_version") != 1:
        return state
    return state | {"_format_version": FORMAT_VERSION, "_dummy_sets": None}


def migrate_bootstrap(state: State) -> State:
    if state.get("_format_version") != 1:
        return state
    state = state | {"_format_version": FORMAT_VERSION, "_reference": None}
    state["_columns"] = state["_columns"] and (state["_columns"], None)
    # Format 1 has no jackknife, and only the data could give one.
    basis = Basis(
        state.pop("_has_estimate"),
        len(state["_plan"]["rows"]),
        state["n_levels_"],
        state.pop("_mean_y"),
        state.pop("_dispersion_shift"),
        None,
    )
    return state | {"_basis": asdict(basis)}
