"""These are the types of Python's own, beyond those of JSON, that a saved fit may hold.

They occur as the keys of groups, the levels of factors and the containers of other values.
"""

from collections.abc import Callable, Iterable
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo


class PythonType(NamedTuple):
    """A PythonType says how a value is taken apart into simpler ones, and built from them."""

    kind: type
    parts: Callable[[Any], Iterable[Any]]
    build: Callable[..., Any]


def _datetime_parts(moment: datetime) -> tuple[str, str | None]:
    """Return a moment in ISO 8601, and the name of its time zone if that has one."""
    return moment.isoformat(), getattr(moment.tzinfo, "key", None)


def _datetime(text: str, zone: str | None) -> datetime:
    """Build a moment from ISO 8601 and the name of its time zone."""
    moment = datetime.fromisoformat(text)
    return moment if zone is None else moment.astimezone(ZoneInfo(zone))


def _dict_parts(mapping: dict[Any, Any]) -> list[Any]:
    """Return each key of a dict, followed by its value."""
    return [part for item in mapping.items() for part in item]


def _dict(*parts: Any) -> dict[Any, Any]:
    """Build a dict from each key followed by its value."""
    return dict(zip(parts[::2], parts[1::2], strict=True))


# A file knows each type by its name here, so the names and the order of the parts never change.
PYTHON_TYPES = {
    "tuple": PythonType(tuple, iter, lambda *items: items),
    "list": PythonType(list, iter, lambda *items: list(items)),
    "dict": PythonType(dict, _dict_parts, _dict),
    # JSON has the finite floats, so these are the infinities and NaN.
    "float": PythonType(float, lambda number: [str(number)], float),
    "decimal": PythonType(Decimal, lambda number: [str(number)], Decimal),
    "date": PythonType(date, lambda day: [day.isoformat()], date.fromisoformat),
    "time": PythonType(time, lambda hour: [hour.isoformat()], time.fromisoformat),
    "datetime": PythonType(datetime, _datetime_parts, _datetime),
    "timedelta": PythonType(
        timedelta, lambda span: [span.days, span.seconds, span.microseconds], timedelta
    ),
}
PYTHON_NAMES = {python_type.kind: name for name, python_type in PYTHON_TYPES.items()}
