"""An outcome's distribution, given its row's true mean: for counts, and for shares.

A *position* orders the outcomes: a count itself, or the logit of a share. Arrays are
(rows, 1) or (rows, means).
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

import numpy as np
from scipy.special import betainc, expit

from skglmmboot._typing import Array

# Shares beyond this logit are on a bound.
_FARTHEST = 30.0
# The most of a row's variance that the mass on one bound may carry.
_MOST_ON_BOUND = 0.95


class OutcomeFamily(Protocol):
    is_discrete: ClassVar[bool]

    @property
    def is_plain(self) -> bool:
        """Whether it is a binomial or a beta, and nothing else."""

    def take(self, rows: Array | slice) -> Self: ...

    def ends(self) -> tuple[Array, Array]:
        """Return a position at or below the lowest outcome, and the highest's."""

    def cdf(self, position: Array, logits: Array) -> Array: ...

    def transition(self, position: Array) -> tuple[Array, Array]:
        """Return about where, and how fast, ``cdf`` falls along the mean's logit."""

    def to_logits(self, position: Array) -> Array: ...

    def between(self, logits: Array, low: Array, high: Array) -> Array:
        """Return the position nearest to these logits that lies between two others."""

    def outcome(self, position: Array) -> Array: ...

    def draw(self, logits: Array, rng: np.random.Generator) -> Array: ...


@dataclass(frozen=True)
class Counts:
    """Binomial. With less noise than that, only some trials are left to chance."""

    is_discrete: ClassVar[bool] = True
    trials: Array
    random_trials: Array
    is_plain: bool

    def take(self, rows: Array | slice) -> Self:
        return replace(
            self, trials=self.trials[rows], random_trials=self.random_trials[rows]
        )

    def ends(self) -> tuple[Array, Array]:
        return np.full(self.trials.shape, -1.0), self.trials.copy()

    def _parts(self, logits: Array) -> tuple[Array, Array]:
        """Return the successes that are certain, and the chance of each other trial."""
        mean, size = expit(logits), self.random_trials
        total = self.trials * mean
        certain = np.rint(total - size * mean)
        certain = np.clip(certain, np.ceil(total - size), np.floor(total))
        certain = np.clip(certain, 0.0, self.trials - size)
        return certain, np.clip((total - certain) / size, 0.0, 1.0)

    def cdf(self, position: Array, logits: Array) -> Array:
        certain, chance = self._parts(logits)
        count, size = position - certain, self.random_trials
        inside = np.clip(count, 0.0, size - 1.0)
        found = 1.0 - betainc(inside + 1.0, size - inside, chance)
        return np.where(count < 0, 0.0, np.where(count >= size, 1.0, found))

    def transition(self, position: Array) -> tuple[Array, Array]:
        below, above = (
            np.maximum(position, 0.0) + 0.6,
            np.maximum(self.trials - position, 1.0) - 0.4,
        )
        return np.log(below / above), np.sqrt(
            (1.0 / below + 1.0 / above) * self.random_trials / self.trials
        )

    def to_logits(self, position: Array) -> Array:
        return self.transition(position)[0]

    def between(self, logits: Array, low: Array, high: Array) -> Array:
        return np.clip(
            np.rint((self.trials + 0.2) * expit(logits) - 0.6), low + 1.0, high - 1.0
        )

    def outcome(self, position: Array) -> Array:
        return position / self.trials

    def draw(self, logits: Array, rng: np.random.Generator) -> Array:
        certain, chance = self._parts(logits)
        return self.outcome(
            certain + rng.binomial(self.random_trials.astype(np.int64), chance)
        )


@dataclass(frozen=True)
class Shares:
    """A beta, beside any mass on the bounds; the variance is ``ratio mu (1 - mu)``.

    The mass on 0 carries a part of that variance, and the mass on 1 a part of the rest.
    Each part is logistic in the mean's logit, by a row of ``on_bounds``.
    """

    is_discrete: ClassVar[bool] = False
    ratio: Array
    on_bounds: Array  # -inf first for a bound without mass

    @property
    def is_plain(self) -> bool:
        return bool(np.isinf(self.on_bounds[:, 0]).all())

    def take(self, rows: Array | slice) -> Self:
        return replace(self, ratio=self.ratio[rows])

    def ends(self) -> tuple[Array, Array]:
        return np.full(self.ratio.shape, -_FARTHEST), np.full(
            self.ratio.shape, _FARTHEST
        )

    def parts(self, logits: Array) -> tuple[Array, Array, Array, Array]:
        """Return the chances of 0 and of 1, and the parameters of the beta."""
        logits = np.clip(logits, -600.0, 600.0)
        near, far, ratio = expit(logits), expit(-logits), self.ratio
        left, masses = np.ones(1), []
        for first, slope in self.on_bounds:
            mass = np.zeros(1)
            if first > -np.inf:
                part = _MOST_ON_BOUND * expit(first + slope * logits)
                moved = part * ratio * far
                mass = left * moved / (near + moved)
                near, far, left = near + moved, far * (1.0 - part * ratio), left - mass
                ratio = ratio * (1.0 - part) / (1.0 - part * ratio)
            masses.append(mass)
            near, far = far, near
        size = 1.0 / ratio - 1.0
        return masses[0], masses[1], near * size, far * size

    def cdf(self, position: Array, logits: Array) -> Array:
        zero, one, first, second = self.parts(logits)
        return zero + (1.0 - zero - one) * betainc(first, second, expit(position))

    def transition(self, position: Array) -> tuple[Array, Array]:
        size = 1.0 / self.ratio - 1.0
        # A beta's median is about (a - 1/3) / (a + b - 2/3), if both are over 1.
        below, above = size * expit(position) + 0.3, size * expit(-position) + 0.3
        return np.log(below / above), np.sqrt(1.0 / below + 1.0 / above)

    def to_logits(self, position: Array) -> Array:
        return position

    def between(self, logits: Array, low: Array, high: Array) -> Array:
        return np.where((low < logits) & (logits < high), logits, 0.5 * (low + high))

    def outcome(self, position: Array) -> Array:
        return np.where(np.abs(position) < _FARTHEST, expit(position), position > 0)

    def draw(self, logits: Array, rng: np.random.Generator) -> Array:
        zero, one, first, second = self.parts(logits)
        # A beta of tiny parameters rounds to a bound, where these data have no mass.
        inside = np.clip(rng.beta(first, second), 1e-300, 1.0 - 2e-16)
        chance = rng.random(inside.shape)
        return np.where(chance < zero, 0.0, np.where(chance >= 1.0 - one, 1.0, inside))
