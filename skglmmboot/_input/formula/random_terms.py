"""Which effects vary over a factor's levels, and which of them may be correlated."""

from dataclasses import dataclass

import numpy as np

from skglmmboot._typing import Array


@dataclass(frozen=True)
class RandomSpec:
    """One factor's random effects, intercept first, with block-diagonal covariance."""

    has_intercept: bool
    slopes: list[int]  # positions among the features
    blocks: list[int]  # the sizes of the runs of effects that may be correlated

    @classmethod
    def with_intercept(cls, slopes: list[int], correlated: bool) -> "RandomSpec":
        width = 1 + len(slopes)
        return cls(True, slopes, [width] if correlated else [1] * width)

    @property
    def width(self) -> int:
        return self.has_intercept + len(self.slopes)

    @property
    def free(self) -> Array:
        """Tell which entries of the covariance may be other than zero."""
        block = np.repeat(np.arange(len(self.blocks)), self.blocks)
        return block[:, None] == block
