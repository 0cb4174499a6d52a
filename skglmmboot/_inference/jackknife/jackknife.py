"""A finished jackknife, and its joint test."""

from dataclasses import dataclass

import numpy as np

from skglmmboot._inference.delta import DeltaInference
from skglmmboot._inference.inference import JointTest
from skglmmboot._inference.jackknife import hotelling
from skglmmboot._inference.jackknife.variance import JackknifeVariance
from skglmmboot._typing import Array


@dataclass(frozen=True)
class Jackknife(DeltaInference):
    name = "jackknife"

    spread: JackknifeVariance
    left_out: dict[str, int]  # levels by factor
    is_refitted: bool

    def joint_test(self, weights: Array, constants: Array, lost: Array) -> JointTest:
        """Run Hotelling's test, from the axes' harmonic mean degrees of freedom."""
        gradients = self.spread.gradients(weights)
        axes, loadings = self.spread.principal_axes(gradients)
        if lost.any() or len(axes) < len(weights):
            return JointTest(np.nan, np.nan)
        variances, dofs = self.spread.variance(axes)
        estimates = np.linalg.solve(loadings, weights @ self.terms.params + constants)
        size, dof = len(axes), len(axes) / (1.0 / dofs).sum()
        source = self.spread.sources[0]
        model = source.expectation
        if not self.spread.cells and model and len(model.by_level) == source.n_levels:
            # Signed alike however the terms are coded, so that the draws are too.
            signed = axes * np.where(estimates < 0, -1.0, 1.0)[:, None]
            dof = hotelling.matched_dof(model, signed, dof)
        if not (dof > size - 1 and variances.all()):
            return JointTest(np.nan, np.nan)
        statistic = (estimates**2 / variances).sum()
        p_value = hotelling.p_value(statistic, size, dof)
        return JointTest(statistic, p_value, dof - size + 1)
