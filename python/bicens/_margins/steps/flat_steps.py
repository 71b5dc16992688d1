"""This module chooses among the step baselines that fit equally well under delayed entry.

If one row leaves as another with the same risk enters, the hazard can rise just before that time
or just after it, and the likelihood is the same. Its Hessian is then singular, though the
coefficients are determined. As a step counts from the end of its interval, the later rise is taken.

A *level* is the baseline's value between two jumps, on the scale of the link: under proportional
hazards, the log cumulative hazard. A set of levels is *flat* if it can be lowered without changing
the likelihood.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bicens._arrays import Floats, Ints
from bicens._margins.kernel import Link

# A level's second derivative counts as zero if it is below this share of the largest.
_NO_CURVATURE = 1e-10


def postpone_flat_steps(
    link: Link, levels: Floats, lower: Ints, upper: Ints, curvatures: Floats
) -> Floats | None:
    """Lower each flat set of levels until it joins the level before. Return None if none is flat.

    A row with an event ties the cumulative hazard at its upper limit to that at its lower one.
    Under proportional hazards the rest of the likelihood is linear in the cumulative hazards. So
    at a maximum, any set of levels that no chain of events ties to the origin can move together
    at no cost. Under other links only a single level without curvature can.

    Args:
        link: The scale of the levels.
        levels: Each baseline's levels in turn, rising from −∞ to ∞.
        lower: Each row's lower limit, as a place among the levels.
        upper: Each row's upper limit, likewise.
        curvatures: The diagonal of the negative Hessian in the distinct finite levels.
    """
    # A run of equal levels is one node of a graph, whose edges are the events.
    begins_node = np.append(True, levels[1:] != levels[:-1])
    nodes = np.cumsum(begins_node) - 1
    values = levels[begins_node]
    has_event = levels[upper] < np.inf
    ties = (nodes[lower[has_event]], nodes[upper[has_event]])
    graph = sparse.coo_array((np.ones(len(ties[0])), ties), shape=(len(values), len(values)))
    components = connected_components(graph, directed=False)[1]
    is_flat = ~np.isin(components, components[~np.isfinite(values)])
    if link != "ph":
        is_flat &= np.bincount(components)[components] == 1
        smallest = _NO_CURVATURE * np.abs(curvatures).max(initial=1)
        is_flat[np.isfinite(values)] &= np.abs(curvatures) <= smallest
    if not is_flat.any():
        return None
    flat_nodes = np.flatnonzero(is_flat)
    order = np.argsort(components[flat_nodes], kind="stable")
    sizes = np.unique(components[flat_nodes], return_counts=True)[1]
    for members in np.split(flat_nodes[order], np.cumsum(sizes)[:-1]):
        _lower_together(values, members)
    postponed: Floats = values[nodes]
    return postponed


def _lower_together(values: Floats, members: Ints) -> None:
    """Subtract one cumulative hazard from these levels, until one meets the level before it.

    `values` holds all the distinct levels, and is changed in place. `members` are positions in it.
    """
    hazards = np.exp(values[members])
    rises = hazards - np.exp(values[members - 1])
    rises[np.isin(members - 1, members)] = np.inf
    meeting = members[rises.argmin()]
    with np.errstate(divide="ignore", invalid="ignore"):
        lowered = np.log(np.maximum(hazards - rises.min(), 0))
    for node, value in zip(members, lowered, strict=True):
        # Rounding must neither leave a sliver of the step nor make one fall.
        values[node] = values[node - 1] if node == meeting else max(value, values[node - 1])
