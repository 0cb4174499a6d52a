"""Standard deviations and correlations of the random effects."""

from itertools import combinations

import numpy as np
import pandas as pd

from skglmmboot._readings.analysis import Analysis


def random_effects_summary(analysis: Analysis) -> pd.DataFrame:
    model, boot = analysis.model, analysis.inference
    names = analysis.terms.names[analysis.terms.features]
    labels, values = [], []
    for index, factor in enumerate(model.factors):
        matrices = model.covariances[index][None]
        if boot:
            matrices = np.concatenate([matrices, boot.replicates.covariances[index]])
        effects = ["intercept", *names[factor.slopes]]
        sds = np.sqrt(matrices.diagonal(axis1=1, axis2=2).T)
        labels += [(factor.name, f"sd({effect})") for effect in effects]
        values += list(sds)
        n_correlated = len(effects) * (model.settings.covariance == "full")
        for i, j in combinations(range(n_correlated), 2):
            labels.append((factor.name, f"corr({effects[i]}, {effects[j]})"))
            with np.errstate(invalid="ignore", divide="ignore"):
                values.append(np.clip(matrices[:, i, j] / (sds[i] * sds[j]), -1.0, 1.0))
    columns = ["estimate", "lower", "upper"] if boot else ["estimate"]
    table = np.array(values) if values else np.empty((0, len(columns)))
    if boot and values:
        table = np.column_stack([table[:, 0], analysis.infer(table[:, 1:])[:, :2]])
    rows = pd.MultiIndex.from_tuples(labels, names=["factor", "parameter"])
    return pd.DataFrame(table, rows, columns)
