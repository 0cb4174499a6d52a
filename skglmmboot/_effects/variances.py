"""Standard deviations and correlations of the random effects."""

from itertools import combinations

import numpy as np
import pandas as pd

from skglmmboot._effects.fitted import Fitted


def random_effects_summary(fitted: Fitted) -> pd.DataFrame:
    fitted.require_ours("random_effects_summary")
    model, boot = fitted.model, fitted.boot
    names = (boot or model).term_names_[fitted.first_feature :]
    labels, values = [], []
    for factor in model._factors:
        matrices = model.random_covariance_[factor["name"]][None]
        if boot:
            replicates = boot.bootstrap_random_covariance_[factor["name"]]
            matrices = np.concatenate([matrices, replicates])
        effects = ["intercept", *names[factor["slopes"]]]
        sds = np.sqrt(matrices.diagonal(axis1=1, axis2=2).T)
        labels += [(factor["name"], f"sd({effect})") for effect in effects]
        values += list(sds)
        for i, j in (
            combinations(range(len(effects)), 2) if model.covariance == "full" else []
        ):
            labels.append((factor["name"], f"corr({effects[i]}, {effects[j]})"))
            with np.errstate(invalid="ignore", divide="ignore"):
                values.append(np.clip(matrices[:, i, j] / (sds[i] * sds[j]), -1.0, 1.0))
    columns = ["estimate", "lower", "upper"] if boot else ["estimate"]
    table = np.array(values) if values else np.empty((0, len(columns)))
    if boot and values:
        table = np.column_stack([table[:, 0], fitted.infer(table[:, 1:])[:, :2]])
    index = pd.MultiIndex.from_tuples(labels, names=["factor", "parameter"])
    return pd.DataFrame(table, index, columns)
