"""An outcome's distribution, given its row's true mean: for counts, and for shares.

A *position* orders the outcomes: a count itself, or the logit of a share. Arrays are
(rows, 1) or (rows, means).
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

import numpy as np
from scipy.special import betainc, expit

from skglmmboot._typing import Array

# Shares beyond this logit, so within 1e-13 of a bound, count as on it.
_FARTHEST = 30.0
# The most of a row's variance that the mass on one bound may carry. A judgement:
# at 1, the beta would have no variance left.
_MOST_ON_BOUND = 0.95


class OutcomeFamily(Protocol):
    is_discrete: ClassVar[bool]

    @property
    def is_plain(self) -> bool:
        """Whether it is a binomial or a beta, and nothing else."""

    @property
    def smooth_over(self) -> float:
        """The distance in logits over which its parameters are smooth; 0 for counts."""

    def take(self, rows: Array | slice) -> Self: ...

    def ends(self) -> tuple[Array, Array]:
        """Return a position at or below the lowest outcome, and the highest's."""

    def cdf(self, position: Array, logits: Array) -> Array:
        """Return the chance of an outcome up to this position, given the mean."""

    def transition(self, position: Array) -> tuple[Array, Array]:
        """Return (a, b), such that ``cdf`` is about Φ((a - logits) / b)."""

    def to_logits(self, position: Array) -> Array:
        """Put positions on the logit scale, on which quantiles are searched for."""

    def between(self, logits: Array, low: Array, high: Array) -> Array:
        """Return the position nearest to these logits that lies between two others."""

    def outcome(self, position: Array) -> Array:
        """Return the proportion at this position."""

    def draw(self, logits: Array, rng: np.random.Generator) -> Array: ...


@dataclass(frozen=True)
class Counts:
    """A binomial of n ``trials``, or a shifted binomial for underdispersed counts.

    Only m ``random_trials`` are left to chance. The count is k + Binomial(m, p), with
    k ≈ (n - m) μ whole, and p = (n μ - k) / m. Its mean is n μ, and its variance about
    m μ (1 - μ).
    """

    is_discrete: ClassVar[bool] = True
    trials: Array
    random_trials: Array
    is_plain: bool
    smooth_over: ClassVar[float] = 0.0

    def take(self, rows: Array | slice) -> Self:
        return replace(
            self, trials=self.trials[rows], random_trials=self.random_trials[rows]
        )

    def ends(self) -> tuple[Array, Array]:
        return np.full(self.trials.shape, -1.0), self.trials.copy()

    def _parts(self, logits: Array) -> tuple[Array, Array]:
        """Return the successes that are certain, and the chance of each other trial."""
        mean = expit(logits)
        size = self.random_trials
        total = self.trials * mean
        certain = np.rint(total - size * mean)
        certain = np.clip(certain, np.ceil(total - size), np.floor(total))
        certain = np.clip(certain, 0.0, self.trials - size)
        return certain, np.clip((total - certain) / size, 0.0, 1.0)

    def cdf(self, position: Array, logits: Array) -> Array:
        certain, chance = self._parts(logits)
        count = position - certain
        size = self.random_trials
        inside = np.clip(count, 0.0, size - 1.0)
        binomial_cdf = 1.0 - betainc(inside + 1.0, size - inside, chance)
        return np.where(count < 0, 0.0, np.where(count >= size, 1.0, binomial_cdf))

    def transition(self, position: Array) -> tuple[Array, Array]:
        """Use P(count ≤ k) = P(Beta(k + 1, n - k) > μ), and a normal for that logit.

        The logit of Beta(a, b) has a mean near log((a - c) / (b - c)) for c = 1/2, and
        a median near that for c = 1/3. This takes c = 0.4, which ``between`` inverts.
        """
        below = np.maximum(position, 0.0) + 0.6
        above = np.maximum(self.trials - position, 1.0) - 0.4
        variance = (1.0 / below + 1.0 / above) * self.random_trials / self.trials
        return np.log(below / above), np.sqrt(variance)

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
    """A zero-one-inflated beta, with mean μ and variance ``ratio`` μ (1 - μ).

    The mass on 0 carries a part of that variance, and the mass on 1 a part of the rest.
    Each part is 0.95 expit(intercept + slope · logit μ), by a row of ``on_bounds``.
    """

    is_discrete: ClassVar[bool] = False
    ratio: Array
    on_bounds: Array  # (bounds, 2): intercept and slope; -inf for a bound without mass

    @property
    def is_plain(self) -> bool:
        return bool(np.isinf(self.on_bounds[:, 0]).all())

    @property
    def smooth_over(self) -> float:
        return 1.0 / max(1.0, np.abs(self.on_bounds[:, 1]).max())

    def take(self, rows: Array | slice) -> Self:
        return replace(self, ratio=self.ratio[rows])

    def ends(self) -> tuple[Array, Array]:
        shape = self.ratio.shape
        return np.full(shape, -_FARTHEST), np.full(shape, _FARTHEST)

    def parts(self, logits: Array) -> tuple[Array, Array, Array, Array]:
        """Return P(y = 0), P(y = 1), and the beta's parameters a and b.

        If the mass on 0 carries the part c, the rest has a mean μ' and a ratio r' that
        keep the whole's mean μ and ratio r:

            μ' = μ + c r (1 - μ),    P(y = 0) = 1 - μ / μ',
            r' = r (1 - c) / (1 - c r).

        The mass on 1 is split from that rest in the same way, mirrored. What remains
        is a beta, with a + b = 1 / r' - 1.
        """
        logits = np.clip(logits, -600.0, 600.0)
        # The mean's distances from the bound in hand, and from the other.
        near, far = expit(logits), expit(-logits)
        ratio = self.ratio
        remaining = np.ones(1)
        masses = []
        for intercept, slope in self.on_bounds:
            mass = np.zeros(1)
            if intercept > -np.inf:
                part = _MOST_ON_BOUND * expit(intercept + slope * logits)
                moved = part * ratio * far
                mass = remaining * moved / (near + moved)
                near, far = near + moved, far * (1.0 - part * ratio)
                remaining = remaining - mass
                ratio = ratio * (1.0 - part) / (1.0 - part * ratio)
            masses.append(mass)
            near, far = far, near
        precision = 1.0 / ratio - 1.0
        return masses[0], masses[1], near * precision, far * precision

    def cdf(self, position: Array, logits: Array) -> Array:
        zero, one, a, b = self.parts(logits)
        return zero + (1.0 - zero - one) * betainc(a, b, expit(position))

    def transition(self, position: Array) -> tuple[Array, Array]:
        precision = 1.0 / self.ratio - 1.0
        # A beta's median is about (a - 1/3) / (a + b - 2/3), if both are over 1.
        below = precision * expit(position) + 0.3
        above = precision * expit(-position) + 0.3
        return np.log(below / above), np.sqrt(1.0 / below + 1.0 / above)

    def to_logits(self, position: Array) -> Array:
        return position

    def between(self, logits: Array, low: Array, high: Array) -> Array:
        return np.where((low < logits) & (logits < high), logits, 0.5 * (low + high))

    def outcome(self, position: Array) -> Array:
        return np.where(np.abs(position) < _FARTHEST, expit(position), position > 0)

    def draw(self, logits: Array, rng: np.random.Generator) -> Array:
        zero, one, a, b = self.parts(logits)
        # A beta of tiny parameters rounds to a bound, where these data have no mass.
        inside = np.clip(rng.beta(a, b), 1e-300, 1.0 - 2e-16)
        chance = rng.random(inside.shape)
        return np.where(chance < zero, 0.0, np.where(chance >= 1.0 - one, 1.0, inside))
