"""Type names shared by every layer."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
# What a caller passes beside X and y, by keyword.
Metadata = Mapping[str, object]
