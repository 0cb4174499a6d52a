"""Convert dates and durations to pandas' types, with their zones and whole range."""

import datetime
from contextlib import suppress
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from skglmmboot._typing import Array

DATES = datetime.date | np.datetime64
DURATIONS = datetime.timedelta | np.timedelta64


def in_zone(instants: Array, name: str) -> pd.arrays.DatetimeArray:
    """Give a zone back to instants that NumPy, which has no zones, holds in UTC."""
    zone: str | ZoneInfo = name
    # For a name, pandas 2 would use pytz, which crashes on dates before 1677. Offsets
    # such as "+05:30" are left to pandas.
    with suppress(ZoneInfoNotFoundError):
        zone = ZoneInfo(name)
    return pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone).array


def typed_dates(objects: Array, in_utc: bool = False) -> pd.Series:
    """Convert dates, durations or periods, of which any may be missing.

    ``in_utc`` converts dates from any zones to UTC, and takes those without one as UTC.
    """
    series = pd.Series(objects, dtype=object)
    first: Any = next(iter(series.dropna()), None)
    if isinstance(first, pd.Period):
        return series.infer_objects()
    # Before pandas 3 the default unit is nanoseconds, which end in the year 2262.
    try:
        if isinstance(first, DURATIONS):
            return pd.to_timedelta(series)
        return pd.to_datetime(series, utc=in_utc)
    except pd.errors.OutOfBoundsTimedelta:
        return pd.Series(series.where(series.notna(), None).to_numpy("m8[us]"))
    except pd.errors.OutOfBoundsDatetime:
        zone = "UTC" if in_utc else getattr(first, "tzinfo", None)
        return series.astype(pd.DatetimeTZDtype("us", zone) if zone else "M8[us]")
