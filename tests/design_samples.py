"""The small survey of design.csv: 4 strata of 5 clusters, with its jackknife."""

import json
from pathlib import Path

import polars as pl

DATA = Path(__file__).parent / "data"
EXPECTED = json.loads((DATA / "expected.json").read_text())["designs"]["design.csv"]


def with_jackknife(rows, n_strata=4, size=5):
    """Replicate g leaves cluster g out, and its stratum's other clusters make up for it."""
    stratum, cluster = pl.col("stratum"), pl.col("cluster")
    return rows.with_columns(
        pl.when(cluster == left_out)
        .then(0.0)
        .when(stratum == (left_out - 1) // size + 1)
        .then(pl.col("weight") * size / (size - 1))
        .otherwise("weight")
        .alias(f"rw{left_out}")
        for left_out in range(1, n_strata * size + 1)
    )


def in_design(rows):
    """Any table, dealt into the same strata and clusters, with weights."""
    row = pl.int_range(pl.len())
    labelled = rows.with_columns(cluster=row % 20 + 1, weight=1 + row % 7 / 3, period=row % 23)
    return with_jackknife(labelled.with_columns(stratum=(pl.col("cluster") - 1) // 5 + 1))


SURVEY = with_jackknife(pl.read_csv(DATA / "design.csv"))
WEIGHTED = {"weights": "weight", "weight_type": "sampling"}
STRATIFIED = {"weights": "weight", "cluster": "cluster", "strata": "stratum"}
JACKKNIFE = {"weights": "weight", "replicates": r"^rw\d+$", "replicate_scale": 0.8}
# It misses two clusters wholly.
INSIDE = (pl.col("x") > 0) & ~pl.col("cluster").is_in([3, 7])
