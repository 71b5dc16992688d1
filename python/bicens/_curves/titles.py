"""This module finds the words by which pictures call each time, from the names of its columns."""

import re
from collections.abc import Sequence
from dataclasses import replace

from bicens._curves.axes import Axis
from bicens._frames.tables import label
from bicens._times.kinds import Time


def with_titles(axes: Sequence[Axis], times: Sequence[Time]) -> tuple[Axis, ...]:
    """Give each axis whose time has no name a title from its columns, if those tell it apart."""
    titles = [time.name or _title(time) for time in times]
    return tuple(
        replace(axis, title=title) if titles.count(title) == 1 else axis
        for axis, title in zip(axes, titles, strict=True)
    )


def _title(time: Time) -> str:
    """Return the name of a time's one column, or the words that its two columns share.

    "age_left" and "age_right" give "age". "l1" and "r1" share none, and give "time (l1, r1)".
    """
    names = list(dict.fromkeys(map(label, time._time_columns())))
    if len(names) == 1:
        return names[0]
    first_words, second_words = (re.findall(r"[^\W_]+", name) for name in names)
    shared = [word for word in first_words if word in second_words]
    if any(not word.isdigit() for word in shared):
        return " ".join(shared)
    return f"time ({', '.join(names)})"
