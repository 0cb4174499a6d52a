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
    """A finished delete-one-level (cluster) jackknife, with t intervals."""

    name = "jackknife"
    why_lost = (
        "they rest on a single level, without which the data cannot estimate them. "
        "Merge rare categories, or collect more levels"
    )

    spread: JackknifeVariance
    left_out: dict[str, int]  # the number of levels, by factor
    is_refitted: bool

    def joint_test(self, weights: Array, constants: Array, lost: Array) -> JointTest:
        """Test ``weights @ terms + constants = 0`` by an approximate Hotelling's T².

        T² = Σ estimate² / variance along the shifts' principal axes. Its ν is the
        harmonic mean of the axes' degrees of freedom, or, for one factor with few of
        them, is matched to a simulation. The F's denominator has ν - q + 1, for q axes.
        """
        gradients = self.spread.gradients(weights)
        axes, loadings = self.spread.principal_axes(gradients)
        if lost.any() or len(axes) < len(weights):
            return JointTest(np.nan, np.nan)
        variances, dofs = self.spread.variance(axes)
        estimates = np.linalg.solve(loadings, weights @ self.terms.params + constants)
        size = len(axes)
        dof = len(axes) / (1.0 / dofs).sum()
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
