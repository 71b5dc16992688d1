"""This module finds the words by which pictures call each time, from the names of its columns."""

import re
from collections.abc import Sequence

from bicens._frames.tables import label
from bicens._times.kinds import Time

# If a time's two columns share no word, its title is this text followed by both their names.
_LISTING = "time ("


def time_titles(times: Sequence[Time], fallbacks: Sequence[str]) -> tuple[str, ...]:
    """Return a title for the plot axis of each time.

    It is the time's name if it has one, and otherwise comes from the names of its columns. Times
    whose titles would be equal take their entries of `fallbacks` instead.
    """
    titles = [time.name or _title(time) for time in times]
    return tuple(
        title if titles.count(title) == 1 else fallback
        for title, fallback in zip(titles, fallbacks, strict=True)
    )


def only_lists_columns(title: str) -> bool:
    """Say whether a title is no more than a list of columns, and so too long for a short label."""
    return title.startswith(_LISTING)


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
    return f"{_LISTING}{', '.join(names)})"
