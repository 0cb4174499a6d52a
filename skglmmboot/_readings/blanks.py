"""Why a result is NaN or unreliable, with one warning per cause."""

from collections.abc import Sequence
from enum import IntFlag

import numpy as np
import pandas as pd

from skglmmboot._inference.bootstrap.diagnostics import MOST_LOST
from skglmmboot._messages import listed, warn
from skglmmboot._readings.analysis import Analysis
from skglmmboot._typing import Array
from skglmmboot.exceptions import (
    AliasedColumnsWarning,
    LostResamplesWarning,
    SeparationWarning,
)


class Flaw(IntFlag):
    """Bit flags for what is wrong with a quantity. The first two make it NaN."""

    ALIASED = 1
    SEPARATED = 2
    # The estimate is that of the model without its redundant columns.
    REDUCED = 4
    # The interval rests on only some of the resamples.
    THINNED = 8


def lacks_estimate(flaws: Array) -> Array:
    return flaws & (Flaw.ALIASED | Flaw.SEPARATED) > 0


def thinned(is_lost: Array) -> Array:
    """Flag the quantities that over ``MOST_LOST`` of the draws lose, but not all.

    ``is_lost`` is (quantities, draws), and true where a draw cannot estimate one.
    """
    shares = is_lost.mean(axis=1)
    return Flaw.THINNED * ((shares > MOST_LOST) & (shares < 1))


def explain(
    analysis: Analysis,
    labels: Sequence[object],
    flaws: Array,
    lacks_interval: Array | bool = False,
) -> None:
    """Warn once per kind of flaw, naming the quantities that have it."""

    def named(chosen: Array) -> str:
        return listed(dict.fromkeys(labels[j] for j in np.flatnonzero(chosen).tolist()))

    is_exact = analysis.estimability.is_exact or not analysis.ours
    pickle_note = (
        "" if is_exact else " This pickle knows only which terms are so; fit it again."
    )
    penalty = f", or {analysis.ours.settings.penalty_advice}" if analysis.ours else ""
    if names := named(flaws & Flaw.ALIASED):
        warn(
            AliasedColumnsWarning,
            f"The data cannot estimate {names}, because a combination of categories "
            "has no rows, or some columns always vary together (their terms are "
            "aliased). These results are NaN. Merge categories, or remove a redundant "
            f"column.{pickle_note}",
        )
    if names := named((flaws & Flaw.REDUCED > 0) & ~lacks_estimate(flaws)):
        warn(
            AliasedColumnsWarning,
            "Some columns were left out of the model because they are combinations of "
            f"others (they are aliased). The results for {names} therefore include the "
            "effects of the omitted columns. Read them as combined effects, or remove "
            f"the redundant columns.{pickle_note}",
        )
    if names := named(flaws & (Flaw.ALIASED | Flaw.SEPARATED) == Flaw.SEPARATED):
        warn(
            SeparationWarning,
            f"The data cannot estimate {names}, because the outcomes of the rows "
            "involved all lie at a bound (they are separated). These results are NaN. "
            f"Merge categories{penalty}.{pickle_note}",
        )
    if names := named((flaws & Flaw.THINNED > 0) & ~lacks_estimate(flaws)):
        warn(
            LostResamplesWarning,
            f"Over 5% of the resamples could not estimate {names}. Their intervals "
            f"rest on the others, and may mislead. Merge rare categories{penalty}.",
        )
    if names := named(lacks_interval & ~lacks_estimate(flaws)):
        assert analysis.inference
        warn(
            analysis.inference.lost_warning,
            f"No interval for {names}: {analysis.inference.why_lost}.",
        )


def explain_table(
    analysis: Analysis, labels: Sequence[object], flaws: Array, table: pd.DataFrame
) -> None:
    """Warn of the blanks in a table of estimates, with any intervals."""
    lacks_interval = table["lower"].isna().to_numpy() if analysis.inference else False
    explain(analysis, labels, flaws, lacks_interval)
