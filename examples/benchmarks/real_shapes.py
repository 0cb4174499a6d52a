"""Single fits and resamples of real shapes against glmm's, formula for formula."""

import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import peers
from scipy.stats import gmean
from shapes import Model, public, simulated
from threadpoolctl import threadpool_limits
from workloads import is_smoke_run, print_table, race

from skglmmboot import BootstrapInference, FractionalLogitMixedRegressor


def regressor(model: Model) -> FractionalLogitMixedRegressor:
    return FractionalLogitMixedRegressor(formula=model.formula, trials=model.trials)


def bootstrap(model: Model, n_resamples: int) -> BootstrapInference:
    options = {"n_resamples": n_resamples, "random_state": 0, "verbose": False}
    return BootstrapInference(regressor(model), **options).fit(model.table)


def resample(model: Model, boot: BootstrapInference, r: int) -> Model:
    rows, labels = boot.get_resample(r)
    table = model.table.iloc[rows].reset_index(drop=True)
    names = list(boot.estimator_.random_effects_)
    table[names] = np.reshape(labels, (len(rows), -1)).astype(str)
    return model._replace(table=table)


def glmm_fit(model: Model, start: dict | None = None) -> Callable[[], Any]:
    table, glmm = model.table, import_module("glmm")
    used = [name for name in table if name in model.formula]
    options = {"warm_start": start, "anova_test": "Wald"}
    if model.trials:
        options["weights"] = table[model.trials].to_numpy(float)
    table = table[used]
    return lambda: glmm.fit(table, model.formula, "binomial", **options)


def warm_start(boot: BootstrapInference, whole: Any, cold: Any) -> dict:
    """A resample may lack a category, and then has fewer coefficients."""
    start = {"theta": peers.glmm_theta(boot.estimator_)}
    return start | ({"beta": whole.beta} if len(cold.beta) == len(whole.beta) else {})


def median_gap(boot: BootstrapInference, fits: list[Any]) -> float:
    """Compare the first feature, since a resample may lack later categories."""
    ours, errors = boot.bootstrap_params_[:, 1], boot.bootstrap_standard_errors_[:, 1]
    return np.nanmedian(np.abs(ours - [fit.beta[1] for fit in fits]) / errors)


def measure(model: Model, n_ours: int, n_peer: int, rounds: int) -> dict[str, Any]:
    """Our time is the whole bootstrap's; glmm gets its resamples ready-made."""
    fits = {"ours": lambda: regressor(model).fit(model.table)}
    runs = {"ours": lambda: bootstrap(model, n_ours)}
    if has_peer := peers.is_installed("glmm"):
        fits["glmm"], first = glmm_fit(model), bootstrap(model, n_peer)
        drawn = [resample(model, first, r) for r in range(n_peer)]
        cold, whole = [glmm_fit(one) for one in drawn], fits["glmm"]()
        answers = [fit() for fit in cold]
        warm = [
            glmm_fit(one, warm_start(first, whole, answer))
            for one, answer in zip(drawn, answers, strict=True)
        ]
        runs["cold"] = lambda: [fit() for fit in cold]
        runs["warm"] = lambda: [fit() for fit in warm]
    once, many = race(3 * rounds, **fits), race(rounds, **runs)
    fit, each = once["ours"][0], many["ours"][0] / n_ours
    row = {"shape": model.name, "a fit, ms": 1e3 * fit, "a resample, ms": 1e3 * each}
    if has_peer:
        row["fit vs glmm"] = once["glmm"][0] / fit
        row["resample vs glmm"] = min(many["cold"][0], many["warm"][0]) / n_peer / each
        row["median gap, SE"] = median_gap(first, answers)
    return row


def main() -> None:
    models, sizes = [*public(), *simulated()], (1999, 20, 3)
    if is_smoke_run(__doc__):
        models, sizes = models[5:6], (39, 2, 1)
    table = pd.DataFrame([measure(model, *sizes) for model in models])
    table = table.set_index("shape")
    table.loc["geometric mean"] = table.apply(gmean)
    rows = table.map("{:.3g}".format).reset_index().to_dict("records")
    print_table("Real shapes", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        main()
