"""What an inference keeps of its training rows for the report. It is fitted state."""

from typing import TypedDict

from skglmmboot._messages import Diagnostic
from skglmmboot._typing import Array

# (i, j, value): the model holds the product of features i and j (a square if i = j),
# and i's coefficient is its whole slope where feature j has this value.
Product = tuple[int, int, float]


class Example(TypedDict):
    """A change in one raw column, and the marginal means on either side of it."""

    change: str  # such as "dose from 1 to 3"
    means: tuple[float, float]  # before and after, in the units of y
    # If one coefficient carries the change: its feature, and how far that moves.
    step: tuple[int, float] | None


class TrainingSummary(TypedDict):
    """Facts about the fit on all the data. None of them depends on the refits."""

    shares: Array | None  # this and the next are None if they could not be found
    example: Example | None
    is_distorted: bool  # whether a fixed dispersion has biased the shares
    products: list[Product]
    n_sampled: tuple[int, int]  # the rows behind the shares, and behind the example
    has_sample_weight: bool
    warnings: list[Diagnostic]  # those of ``fit`` that ``diagnostics_`` lacks
