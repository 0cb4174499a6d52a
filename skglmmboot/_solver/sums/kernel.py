"""What the solver asks of the data; ``rows`` and ``cells`` both provide it.

A *node* is a point at which Z is evaluated: a row, or a stand-in for many rows.
A *field* is a quantity per row, such as ``w mu``, summed onto the nodes with its
copies. It has shape (nodes, channels, members). The first *channel* is its value,
and any others are the kernel's own means of summing the field against X.

What a kernel keeps between calls stays inside the objects that it returns, so these
protocols need no type parameters.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from skglmmboot._solver.algebra.operators import Grouping
from skglmmboot._typing import Array


class Constants(NamedTuple):
    """Fields that do not depend on the parameters, for one copy of each row."""

    successes: Array  # w y
    failures: Array  # w (1 - y)
    # Values alone, as (4, nodes): 1, w, y (1 - y), and w (1 - y) times the offset.
    scalars: Array


class Fields(NamedTuple):
    """``w mu`` and its first two derivatives in eta."""

    fitted: Array
    variance: Array
    skewness: Array


class Curvature(NamedTuple):
    """The field that multiplies two changes in eta in the Hessian."""

    field: Array
    # X' field X as (terms, terms, members), if the channels cannot give it.
    feature_gram: Array | None


class ResidualSums(NamedTuple):
    """Sums over the rows, with their copies, that estimate the dispersion."""

    weighted_squares: Array  # w (y - mu)^2
    squares: Array
    variance: Array  # mu (1 - mu)
    absorbed: Array  # w (mu (1 - mu))^2 times half the leverage


class Direction(Protocol):
    """Changes in eta, one for each of several parameters."""

    def times(self, field: Array) -> Array:
        """Return the value of ``field * change``: (nodes, directions, members)."""

    def sum_products(
        self, curvature: Curvature, others: Sequence[tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """Add ``curvature * change`` and each ``field * values`` of ``others``.

        Return the total at the nodes, and its sum against X as (terms, directions,
        members). The values may be overwritten.
        """


class Sweep(Protocol):
    """One pass over the data, at one linear predictor for each member.

    ``fitted``, ``variance`` and ``skewness`` are values alone: (nodes, 1, members).
    """

    fitted: Array
    variance: Array

    @property
    def skewness(self) -> Array:
        """The derivative of ``variance`` in eta."""

    @property
    def with_features(self) -> Fields:
        """The three fields with all their channels."""

    def sum_gradient(
        self, value: Array, shift: Array, half_leverage: Array, fit: float = 1.0
    ) -> Array:
        """Sum X against ``fit * fitted + shift * variance + half_leverage * skewness``.

        ``value`` is that field's value. The result is (terms, 1, members).
        """

    def log_loss(self, negative_effects: Array | None = None) -> Array:
        """Sum ``w log(1 / mu)``; given ``-Z b`` again, without risk of overflow."""

    def curvature(self, half_leverage: Array, adjoint: Array) -> Curvature:
        """Return ``logistic.curvature`` as a field; the arguments are per node."""

    def residual_sums(self, half_leverage: Array) -> ResidualSums:
        """Return the sums per member; needed only if the dispersion is estimated."""


class AbscissaSweep(Protocol):
    """A lighter pass, at several values of each member's one random effect.

    Values, and the abscissas' ``shares``, are (nodes, abscissas, members). Fields have
    the axis of channels after the first.
    """

    losses: Array  # w log(1 / mu)
    fitted: Array

    def fitted_field(self) -> Array:
        """Return ``fitted`` with all its channels."""

    def sum_fitted(self, shares: Array) -> Array:
        """Sum X against ``fitted * shares``: (terms, 1, members)."""

    def variance(self, shares: Array, powers: Array) -> tuple[Array, Array]:
        """Sum ``variance * shares`` over the abscissas, against each row of ``powers``.

        Return that field, and the first row's ``X' field X``: (members, terms, terms).
        """


class Kernel(Protocol):
    """The data, behind the few sums that the solver needs."""

    @property
    def n_nodes(self) -> int:
        """The length of a field, and the number of rows of Z."""

    @property
    def constants(self) -> Constants:
        """The fields of y and the weights."""

    @property
    def rough(self) -> "Kernel":
        """The same data with fewer digits, where that is faster."""

    @property
    def number_type(self) -> type[np.floating]:
        """The floating-point type of its sums."""

    def sweeper(self, copies: Array, coefficients: Array) -> Callable[[Array], Sweep]:
        """Prepare what stays the same while only the random effects move.

        The result takes ``-Z b`` at the nodes, which it may overwrite. Only its
        latest sweep is valid.
        """

    def at_abscissas(
        self, copies: Array, coefficients: Array, negative_effects: Array
    ) -> AbscissaSweep:
        """``-Z b`` is (nodes, abscissas, members), and may be overwritten."""

    def sum_features(self, field: Array) -> Array:
        """Return ``X' field``: (terms, 1, members)."""

    def sum_features_by(self, grouping: Grouping, field: Array) -> Array:
        """Return ``X' field`` within each group: (groups, terms, the field's rest)."""

    def direction(self, terms: slice, effects: Array | None) -> Direction:
        """Describe changes in eta: columns of X, then zeros, plus ``effects``.

        ``effects`` is (nodes, directions, members), and may be overwritten.
        """
