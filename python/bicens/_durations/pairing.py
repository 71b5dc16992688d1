"""This module finds which two rows form a pair, where the table has a row for each member."""

import numpy as np
import polars as pl

from bicens._arrays import Ints
from bicens._errors import DataError
from bicens._frames.rows import Rows
from bicens._frames.tables import Column, label
from bicens._runtime.options import either
from bicens._sample.design import Design
from bicens._sample.roster import read_labels


def labels_of(values: pl.Series, column: Column) -> pl.Series:
    """Check the labels that say which pair each row is in, and name them as the user did."""
    return read_labels(values.to_frame(), {values.name: column}).to_series().alias(label(column))


def pair_up(labels: pl.Series, rows: Rows) -> Ints:
    """Return the positions of each pair's members among the rows, as 2 × pairs.

    A member without a partner has −1 in the partner's place. A third member raises a DataError.
    """
    codes = labels.rank("dense").to_numpy().astype(np.int64) - 1
    order = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    if sizes.max() > 2:
        is_extra = np.zeros(len(codes), bool)
        is_extra[order[starts[sizes > 2] + 2]] = True
        icreg_call = either(
            f"icreg(..., cluster={labels.name!r})", f"bicens icreg --cluster {labels.name}"
        )
        raise DataError(
            f"Column {labels.name!r}: {rows.name(is_extra)} is a third member of the pair "
            f"{labels[int(is_extra.argmax())]!r}, and a copula joins two. For larger families use "
            f"{icreg_call}, whose coefficients mean the same."
        )
    return np.array([order[starts], np.where(sizes > 1, order[starts + sizes - 1], -1)])


def check_pair_designs(design: Design, places: Ints, rows: Rows, pair: Column) -> None:
    """Refuse a pair whose members differ in weight, cluster, stratum or replicate weights.

    `places` comes from `pair_up`, and `design` has a row for each member.
    """
    first, second = places[:, places[1] >= 0]
    properties = {
        "weight": design.weights,
        "cluster or stratum": design.groups,
        "replicate weight": design.replicates,
    }
    for name, values in properties.items():
        if values is not None:
            differs = np.zeros(len(rows), bool)
            differs[second] = np.atleast_2d(values[..., first] != values[..., second]).any(axis=0)
            rows.refuse(
                differs,
                f"Column {label(pair)!r}",
                f"has another {name} than its partner",
                "A pair is drawn as a whole: give both rows the pair's. For weights of members, "
                "use icreg with the pairs as clusters.",
            )
