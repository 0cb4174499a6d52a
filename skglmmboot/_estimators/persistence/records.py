"""Records to stored state and back.

A pickle holds only builtins and arrays, so that it outlives any move or renaming of the
package's private classes. A record is a dataclass, stored as a dict of its fields.
"""

from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, get_args, get_type_hints

Record = TypeVar("Record")


def dump(record: Any) -> Any:
    """Return a record's state, or a list of records' states; None stays None."""
    if record is None:
        return None
    if isinstance(record, list):
        return list(map(dump, record))
    state = {field.name: getattr(record, field.name) for field in fields(record)}
    inner = _inner_records(record.__class__)
    return state | {name: dump(state[name]) for name in inner}


def load(kind: type[Record], state: Any) -> Any:
    """Undo ``dump``, for records of this kind. The arrays are shared, not copied."""
    if state is None:
        return None
    if isinstance(state, list):
        return [load(kind, item) for item in state]
    inner = _inner_records(kind)  # type: ignore[arg-type]
    return kind(**state | {name: load(inner[name], state[name]) for name in inner})


@cache
def _inner_records(kind: type) -> dict[str, type]:
    """Map the fields that hold a record, or an optional list of them, to its class."""
    hints = get_type_hints(kind)
    inner = {field.name: _record_in(hints[field.name]) for field in fields(kind)}
    return {name: record for name, record in inner.items() if record}


def _record_in(hint: Any) -> type | None:
    if isinstance(hint, type) and is_dataclass(hint):
        return hint
    return next(filter(None, map(_record_in, get_args(hint))), None)
