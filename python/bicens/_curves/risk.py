"""Who is at risk when, under delayed entry."""

import numpy as np

from bicens._runtime.native import RankedSample


def first_unwatched_atom(sample: RankedSample) -> int | None:
    """The first atom between two entries that no row is known to have lived through."""
    if sample.entry is None:
        return None
    order = np.argsort(sample.entry)
    watched = np.maximum.accumulate(sample.rows[order, 0, 0])[:-1]
    gaps = watched[watched < sample.entry[order][1:]]
    return int(gaps[0]) if len(gaps) else None
