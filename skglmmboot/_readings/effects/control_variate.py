"""Sums over many rows under many draws, from a linear control variate and a few rows.

A sum S(θ) = Σ w q(row, θ) is nearly linear in the parameters θ, which include the known
levels' effects. So the difference estimator of survey sampling applies:

    S(θ) ≈ S_sample(θ) + (∇S - ∇S_sample)'(θ - θ₀) + constant.

The gradient comes from all the rows, and only the curvature from a sample of them. A
few draws are also summed exactly. They give the constant, and the sample grows until
their errors are negligible; if that takes too many rows, the caller sums them all.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from skglmmboot._model.prediction.mean import Draws, Predictor
from skglmmboot._model.prediction.new_rows import INTEGRATED, NewRows
from skglmmboot._readings.scenarios.population import systematic_sample
from skglmmboot._typing import Array

# Rows times draws under which the exact sum takes a few hundredths of a second.
LEAST_WORK = 1_500_000
# The draws that are summed exactly. Twice the number would halve the gain for 2,000.
_N_CHECKED = 32
# The samples that are tried have this many rows, times a power of 3.
_FIRST_SAMPLE = 64
# The error allowed, as a root mean square over the draws' SD. A 95% interval is 4 SDs
# wide, so even an error of three times this is under 1% of its width.
_TOLERANCE = 0.012
# The same for draws of the levels alone, which only add their variance to the delta
# method's. An unrelated error of this size adds 0.3% to the SD.
_TOLERANCE_OF_A_VARIANCE = 0.08
# The step of the gradients' forward differences, in SDs of the draws or in logits.
_STEP = 1e-4
# Levels times draws that are worked on at once.
_CHUNK_NUMBERS = 100_000

Tile = slice | Array
# Yields some of these rows' positions, with each quantity's (rows, draws) there.
Evaluate = Callable[[Array, Draws], Iterator[tuple[Tile, Iterator[Array]]]]


class _Linearisation:
    """The draws' parameters as departures from a centre, and steps along each."""

    def __init__(self, rows: NewRows, draws: Draws, estimate: Draws) -> None:
        """Standardize the draws' parameters about their medians, as ``scores``."""
        self._rows, self._draws, self._estimate = rows, draws, estimate
        self._known = {
            index: np.unique(codes[codes >= 0])
            for index, codes in enumerate(rows.levels)
            if (codes >= 0).any()
        }
        flat = [matrix.reshape(-1, matrix.shape[-1]) for matrix in draws.covariances]
        values = np.vstack([draws.intercept, draws.coef, *flat])
        is_valid = np.isfinite(values).all(axis=0)
        self._centre = (
            np.median(values[:, is_valid], axis=1) if is_valid.any() else values[:, 0]
        )
        departures = values - self._centre[:, None]
        # A covariance acts directly only on the rows that integrate over its factor.
        acts = [np.ones(1 + len(draws.coef), dtype=bool)]
        acts += [
            np.full(len(entries), (codes == INTEGRATED).any())
            for entries, codes in zip(flat, rows.levels, strict=True)
        ]
        sds = np.sqrt(
            (departures[:, is_valid] ** 2).sum(axis=1) / max(is_valid.sum(), 1)
        )
        self._moved = np.flatnonzero(np.concatenate(acts) & (sds > 0))
        self._sds = sds[self._moved]
        self.scores = departures[self._moved] / self._sds[:, None]
        self.valid = np.flatnonzero(is_valid)
        widths = (draws.factors[index].spec.width for index in self._known)
        self.n_probes = 1 + len(self._moved) + sum(widths)

    def probes(self) -> Draws:
        """Return the centre, a step in each parameter, and one in each random effect.

        A row has one level of a factor, so one step serves all of that factor's levels.
        """
        values = np.repeat(self._centre[:, None], self.n_probes, axis=1)
        values[self._moved, 1 + np.arange(len(self._moved))] += _STEP * self._sds
        sizes = [
            1,
            len(self._draws.coef),
            *(c[..., 0].size for c in self._draws.covariances),
        ]
        intercept, coef, *flat = np.split(values, np.cumsum(sizes)[:-1])
        steps, first = {}, 1 + len(self._moved)
        for index in self._known:
            to_effects = self._draws.factors[index].to_effects
            unit = np.eye(len(to_effects), self.n_probes, first)
            steps[index] = (_STEP * to_effects @ unit)[:, None]
            first += len(to_effects)
        return Draws(
            intercept[0],
            coef,
            self._draws.factors,
            [
                entries.reshape(*c.shape[:2], -1)
                for entries, c in zip(flat, self._draws.covariances, strict=True)
            ],
            lambda index, levels: self._estimate.effects(index, levels) + steps[index],
        )

    def gradients(self, evaluate: Evaluate, rows: Array, weights: Array) -> list[Array]:
        """Return a weighted sum's gradient, with the quantities on the first axis.

        First in the ``scores``, and then in each factor's standardized effects, as
        (quantities, width, known levels).
        """
        gradients: list[Array] = []
        n_moved = len(self._moved)
        for chosen, quantities in evaluate(rows, self.probes()):
            shares = weights[chosen]
            values = (
                np.array([(v[:, 1:] - v[:, :1]).T for v in quantities]) * shares / _STEP
            )
            gradients = gradients or [np.zeros((len(values), n_moved))] + [
                np.zeros(
                    (len(values), self._draws.factors[index].spec.width, len(known))
                )
                for index, known in self._known.items()
            ]
            gradients[0] += values[:, :n_moved].sum(axis=2)
            first = n_moved
            for total, (index, known) in zip(
                gradients[1:], self._known.items(), strict=True
            ):
                codes = self._rows.levels[index][chosen]
                by_row = values[:, first : first + total.shape[1], codes >= 0]
                np.add.at(total.T, np.searchsorted(known, codes[codes >= 0]), by_row.T)
                first += total.shape[1]
        return gradients

    def apply(self, gradients: list[Array], draws: Draws, scores: Array) -> Array:
        """Return the linear change at some draws, up to a constant."""
        change = gradients[0] @ scores
        for gradient, (index, known) in zip(
            gradients[1:], self._known.items(), strict=True
        ):
            to_standard = np.linalg.pinv(draws.factors[index].to_effects, rcond=0.0)
            gradient = np.einsum("qsg,sw->qwg", gradient, to_standard)
            for part in _chunks(len(known), scores.shape[1]):
                change += np.tensordot(
                    gradient[..., part], draws.effects(index, known[part])
                )
        return change

    def some(self, chosen: Array) -> Draws:
        """Return these of the draws, with their known levels' effects worked out."""
        draws = self._draws
        effects = {
            index: np.hstack(
                [
                    draws.effects(index, known[part])[..., chosen]
                    for part in _chunks(len(known), len(draws.intercept))
                ]
            )
            for index, known in self._known.items()
        }
        return replace(
            draws.take(chosen),
            effects=lambda index, levels: effects[index][
                :, np.searchsorted(self._known[index], levels)
            ],
        )


def _chunks(n_levels: int, n_draws: int) -> Iterator[slice]:
    size = max(1, _CHUNK_NUMBERS // n_draws)
    return (slice(start, start + size) for start in range(0, n_levels, size))


def summed(tiles: Iterator[tuple[Tile, Iterator[Array]]], weights: Array) -> Array:
    parts = (np.array([weights[tile] @ v for v in values]) for tile, values in tiles)
    return sum(parts, np.zeros(1))


def sampled_sums(
    evaluate: Evaluate, rows: NewRows, weights: Array, draws: Draws, estimate: Draws
) -> Array | None:
    """Return the (quantities, draws) sums; or None, if exact ones would be as quick."""
    n_rows, n_draws = len(weights), len(draws.intercept)
    if n_rows * n_draws < LEAST_WORK or draws.posterior or draws.n_term_steps:
        return None
    # Small groups need nearly all their rows, since each level has its own curvature.
    n_levels = max((len(np.unique(codes)) for codes in rows.levels), default=1)
    if n_rows < 8 * max(n_levels, _FIRST_SAMPLE):
        return None
    linear = _Linearisation(rows, draws, estimate)
    if 4 * (linear.n_probes + _N_CHECKED) > len(linear.valid):
        return None

    def sums(chosen: Array, shares: Array, under: Draws) -> Array:
        return summed(evaluate(chosen, under), shares)

    # The checked draws lean towards the far ones, which set an interval's limits.
    distances = (linear.scores[:, linear.valid] ** 2).sum(axis=0)
    by_distance = linear.valid[np.argsort(distances, kind="stable")]
    ranks = 0.99 * np.sqrt((np.arange(_N_CHECKED) + 1) / _N_CHECKED)
    checked = by_distance[(ranks * len(by_distance)).astype(int)]
    some = linear.some(checked)
    every = np.arange(n_rows)
    exact = sums(every, weights, some)
    whole = linear.gradients(evaluate, every, weights)

    # The sample is spread over the levels, and within them over the predictions.
    means = Predictor(rows, estimate, 1e-3).moments(rows.features, 0)[0][:, 0]
    key = np.argsort(np.lexsort([means, *rows.levels]))
    size = _FIRST_SAMPLE
    while size <= n_rows // 3:
        sample, sample_weights = systematic_sample(weights, key, size)
        shares = np.bincount(sample, sample_weights, n_rows)
        partial = linear.gradients(evaluate, sample, shares)
        missed = [all_rows - few for all_rows, few in zip(whole, partial, strict=True)]
        errors = exact - sums(sample, shares, some)
        errors -= linear.apply(missed, some, linear.scores[:, checked])
        if _is_negligible(errors, exact, draws.distinct_coef.shape[1] == 1):
            correction = linear.apply(missed, draws, linear.scores)
            constant = errors.mean(axis=1, keepdims=True)
            return sums(sample, shares, draws) + correction + constant
        size *= 3
    return None


def _is_negligible(errors: Array, exact: Array, is_of_levels: bool) -> bool:
    """Judge each quantity, and its difference from the next, which users compare.

    The SD comes from the quartiles, so that a few wild draws do not excuse an error.
    """
    tolerance = _TOLERANCE_OF_A_VARIANCE if is_of_levels else _TOLERANCE
    if not is_of_levels:
        errors, exact = (np.vstack([v, np.diff(v, axis=0)]) for v in (errors, exact))
    lower, upper = np.quantile(exact, [0.25, 0.75], axis=1)
    allowed = tolerance * (upper - lower) / 1.35 + 1e-11 * np.abs(upper)
    return bool((errors.std(axis=1) <= allowed).all())
